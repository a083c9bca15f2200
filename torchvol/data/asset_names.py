"""The names of assets: finding one among the columns of prices, and telling cash."""

import collections
import re
from collections.abc import Iterable

from torchvol.data.wording import label

# What a file's rows of cash are called once they are added up.
CASH = "cash"
CURRENCIES = frozenset(
    re.findall(
        r"\w+",
        "USD EUR GBP GBX JPY CHF CAD AUD NZD HKD SGD CNY CNH SEK NOK DKK PLN CZK HUF INR KRW TWD BRL MXN ZAR TRY ILS",
    )
)
_CASH_WORDS = re.compile(
    r"(?<![a-z])(cash|money[ _]?market|liquidity|sweep|pending activity|u\.?s\.? dollars?)(?![a-z])", re.IGNORECASE
)


def is_cash_name(name: object) -> bool:
    """Whether a name says cash. A few tickers do too, so it settles nothing for an asset whose price moves."""
    text = label(name).strip()
    # Some brokers mark their money market fund with two stars, as in SPAXX**.
    is_marked_fund = re.fullmatch(r"\w+\*\*", text) is not None
    return text.upper() in CURRENCIES or is_marked_fund or _CASH_WORDS.search(text) is not None


def _spelling_free(name: object) -> str:
    """BRK.B, BRK/B, BRK B and brk-b are one name. BRKB is another."""
    return re.sub(r"[-./_ ]+", "-", label(name).strip().upper())


class AssetNames:
    """The columns of a table of prices, to be found by their names as text."""

    def __init__(self, columns: Iterable[object]) -> None:
        self._exact = {label(name).strip(): name for name in columns}
        self._loose = collections.defaultdict(list)
        for name in self._exact.values():
            self._loose[_spelling_free(name)].append(name)

    def __bool__(self) -> bool:
        return bool(self._exact)

    def __contains__(self, name: object) -> bool:
        return self.find(name) is not None

    def find(self, name: object) -> object | None:
        """The column of this name, or else the only one that differs in case or in the mark before a share class."""
        if (text := label(name).strip()) in self._exact:
            return self._exact[text]
        alike = self._loose.get(_spelling_free(name), [])
        # CASH is also a bank's ticker.
        return alike[0] if len(alike) == 1 and text != CASH else None
