"""Amounts by asset, which are weights or positions in money: the assets' names, the checks, and portfolios' returns."""

import collections
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from torchvol.data import in_time
from torchvol.data.frames import Data, as_pandas, is_labelled
from torchvol.data.staleness import is_trading
from torchvol.data.wording import label, plural
from torchvol.errors import DataWarning, list_some, warn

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

# In place of weights, for a backtest in which each model chooses its own.
MIN_VARIANCE = "min_variance"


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


def _checked_amounts(table: pd.DataFrame, assets: pd.Index, noun: str, places: Sequence[str] | None) -> pd.DataFrame:
    """A table with a column for each asset, as finite numbers under the names that the data have.

    A name may differ from the data's in case or in the mark before a share class. One that they lack stays as it is.

    Args:
        noun: "weight" or "position", for messages.
        places: How a message names each row. A blank is then an asset that is not held there. Without them there is one
            row, in which a blank is an error.
    """
    finder = AssetNames(assets)
    found = [name if name in assets or name not in finder else finder.find(name) for name in table.columns]
    names = pd.Index(found, tupleize_cols=False)
    if names.has_duplicates:
        raise ValueError(f"{noun}s name the asset {label(names[names.duplicated()][0])} more than once")
    cells = table.to_numpy()
    numbers = pd.to_numeric(pd.Series(cells.ravel()), errors="coerce").to_numpy(float, na_value=np.nan)
    amounts = numbers.reshape(cells.shape)
    if (is_wrong := ~np.isfinite(amounts) & (pd.notna(cells) | (places is None))).any():
        row, column = np.argwhere(is_wrong)[0]
        value = cells.astype(object)[row, column]
        subject = f"the {noun} {'of' if noun == 'weight' else 'in'} {label(table.columns[column])}"
        hint = "; give 0 if it is not held" if pd.isna(value) else ""
        raise ValueError(f"{subject}{places[row] if places else ''} must be a finite number, not {value!r}{hint}")
    return pd.DataFrame(np.nan_to_num(amounts), table.index, names)


def admit_positions(given: Data, assets: pd.Index) -> pd.Series | pd.DataFrame:
    """Money as a Series by asset, or as a table (date, asset) in time order."""
    if isinstance(given, Mapping):
        given = pd.Series(given, dtype=object)
    given = as_pandas(given)
    if not isinstance(given, pd.Series | pd.DataFrame):
        raise TypeError(
            "positions must be a Series or dict of money by asset, or a table (date, asset), not "
            f"{type(given).__name__}. For a file, use tv.read_positions"
        )
    if given.empty:
        raise ValueError("there are no positions")
    if isinstance(given, pd.Series):
        amounts = _checked_amounts(given.to_frame().T, assets, "position", None)
        return amounts.iloc[0].rename("position").rename_axis("asset")

    names = AssetNames(assets)
    if any(name in names for name in given.index) and not any(name in names for name in given.columns):
        raise ValueError(
            "a table of positions has a row for each date and a column for each asset; for one date give a Series"
        )
    dates = given.index
    amounts = _checked_amounts(given, assets, "position", [f" at {label(date)}" for date in dates])
    if dates.has_duplicates:
        raise ValueError(f"positions have the date {label(dates[dates.duplicated()][0])} more than once")
    return amounts.rename_axis(columns="asset").iloc[in_time(dates).argsort()]


def admit_weights(given: Data, series: pd.Index) -> pd.DataFrame:
    """Weights as a table (series, portfolio). An asset that is not named is not held, and None is equal weights."""
    if given is None:
        return pd.DataFrame({"equal": 1 / len(series)}, series)
    if isinstance(given, Mapping):
        is_table = any(isinstance(value, Mapping | pd.Series) for value in given.values())
        given = pd.DataFrame(given) if is_table else pd.Series(given, dtype=object)
    given = given.detach().cpu().numpy() if hasattr(given, "detach") else as_pandas(given)
    if not is_labelled(given):
        if np.ndim(given) not in (1, 2) or len(given) != len(series):
            raise ValueError(f"weights without labels must have a row for each of the {len(series)} series")
        given = (pd.Series if np.ndim(given) == 1 else pd.DataFrame)(given, series)
    is_one = isinstance(given, pd.Series)
    table = given.to_frame("portfolio" if given.name is None else given.name) if is_one else given
    portfolios = table.columns
    if portfolios.has_duplicates:
        raise ValueError(f"weights name the portfolio {label(portfolios[portfolios.duplicated()][0])} more than once")
    places = None if is_one else [f" in {label(name)}" for name in portfolios]
    numbers = _checked_amounts(table.set_axis(table.index.to_flat_index()).T, series, "weight", places).T
    if len(unknown := numbers.index.difference(series, sort=False)):
        is_transposed = portfolios.isin(series).all()
        hint = "; give a row for each asset and a column for each portfolio" if is_transposed else ""
        raise ValueError(f"weights name {list_some(list(map(label, unknown)))}, which the data lack{hint}")
    numbers = numbers.reindex(series).fillna(0.0)
    if numbers.empty or len(empty := numbers.columns[(numbers == 0).all()]):
        raise ValueError(f"the portfolio {'' if numbers.empty else label(empty[0]) + ' '}holds nothing")
    return numbers


def portfolio_returns(returns: pd.DataFrame, weights: pd.DataFrame) -> pd.DataFrame:
    """The weighted sums. A closed asset adds 0, and a portfolio has no return while one of its assets is gone."""
    whole = returns.index
    returns = returns.dropna(how="all")
    present = returns.notna().to_numpy()
    is_owned = weights.to_numpy() != 0
    trading = is_trading(present)
    has_return = (~trading @ is_owned == 0) & (present @ is_owned)
    counted = has_return @ is_owned.T
    if (closed := ~present & counted).any():
        which = list_some([label(name) for name in returns.columns[closed.any(0)]])
        warn(f"{closed.sum():,} missing returns of {which} count as 0 in the portfolios, as on a holiday", DataWarning)
    for name, its in zip(weights.columns, is_owned.T, strict=True):
        if (gone := ~trading[:, its]).any():
            dates = returns.index[gone.any(1)]
            names = [label(asset) for asset in returns.columns[its][gone.any(0)]]
            span = f"{plural(len(dates), 'date')} between {label(dates[0])} and {label(dates[-1])}"
            warn(f"the portfolio {label(name)} has no return on {span}, for want of {list_some(names)}", DataWarning)
    return (returns.fillna(0.0) @ weights).where(has_return).reindex(whole)


def warn_of_added_log_returns(returns: pd.DataFrame, weights: pd.DataFrame) -> None:
    """For percent log returns. Their weighted sum is near a portfolio's own return only while the moves are small."""
    added = returns.fillna(0.0) @ weights
    gained = 100 * np.expm1(returns.fillna(0.0) / 100) @ weights
    if ((gained - added).abs() > added.std() / 2).any(axis=None):
        date, portfolio = (gained - added).abs().stack().idxmax()
        warn(
            f"weights add up log returns, which gives {added.at[date, portfolio]:.3g}% for {label(portfolio)} at "
            f"{label(date)}, when it really made {gained.at[date, portfolio]:.3g}%. To judge real gains, use "
            "--positions",
            DataWarning,
        )
