"""The result of `tv.risk`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchvol.base.result import Result, Summary
from torchvol.data import label
from torchvol.data.wording import days, percent
from torchvol.errors import argument, check_count
from torchvol.evaluation.risk import with_breaches
from torchvol.money.ledger import Ledger
from torchvol.money.night import Night

if TYPE_CHECKING:
    from torchvol.report.view import View

_HEADINGS = {"var": "value at risk", "es": "shortfall", "var_error": "± value at risk", "es_error": "± shortfall"}


class Risk(Result):
    """A book's risk over the days after the last price, in the positions' money. A loss is negative.

    Attributes:
        date: That of the last price.
        table: `horizon, level, var, es, var_error, es_error`. The errors are standard errors of the simulation.
        contributions: `horizon, level, asset, position, var, es`, which add up to the table's.
        notes: `asset, note`: each holding that is new, stale, gone or cash, and what stood in for it. A note on the
            whole book has no asset.
        positions: The money in each asset.
        options: The model, as text, and the other arguments that made the figures.

    Example:
        >>> prices = tv.datasets.load("stocks")
        >>> result = tv.risk(prices, {"KO": 600_000, "JPM": -400_000, "cash": 50_000})
        >>> result.notes["note"].tolist()
        ['Cash, which gains nothing.']
    """

    def __init__(self, night: Night, previous: Night | None = None, history: pd.DataFrame | None = None) -> None:
        self.date = night.date
        self.table = night.table
        self.contributions = night.contributions
        self.notes = night.notes
        self.positions = night.positions
        self.options = night.options
        self._currency = night.currency
        self._previous = previous
        self._history = history

    @classmethod
    def _from_ledger(cls, ledger: Ledger, night: Night) -> "Risk":
        dates = ledger.dates()
        earlier = dates[dates < night.date]
        return cls(night, ledger.night(earlier[-1]) if len(earlier) else None, ledger.history(night.date))

    def __repr__(self) -> str:
        return f"<Risk of {len(self.positions)} positions after {label(self.date)}>"

    def breaches(self, horizon: int = 1) -> pd.DataFrame:
        """Each earlier night's value at risk over `horizon` days beside its outcome, from the ledger.

        Returns:
            Rows of `origin, target, level, var, es, outcome, breached, traffic_light`, in money. The light is Basel's,
            for the last 250 one-day forecasts up to that target.

        Example:
            >>> prices = tv.datasets.load("stocks")
            >>> first = tv.risk(prices.iloc[:-1], {"KO": 1_000_000}, levels=[0.01], state="desk")
            >>> tv.risk(prices, {"KO": 1_000_000}, levels=[0.01], state="desk").breaches()["breached"].tolist()
            [False]
        """
        if self._history is None:
            raise ValueError(f"only a run with {argument('state')} has earlier nights")
        check_count("horizon", horizon)
        rows = self._history[self._history["horizon"] == horizon].drop(columns="horizon").reset_index(drop=True)
        return with_breaches(rows, [], has_light=horizon == 1)

    def summary(self) -> Summary:
        """The figures, the largest contributors and the notes, as text that a notebook shows as tables.

        Example:
            >>> tv.risk(tv.datasets.load("stocks"), {"KO": 1_000_000}).summary().splitlines()[0]
            'Risk of 1 position after 2022-12-28, in the money of the positions. A loss is negative.'
        """
        count = f"{len(self.positions):,} position{'' if len(self.positions) == 1 else 's'}"
        parts = [
            f"Risk of {count} after {label(self.date)}, in {self._unit}. A loss is negative.",
            self._in_words(self.table),
        ]
        horizon, level = self.table.iloc[0][["horizon", "level"]]
        if len(self.positions) > 1:
            parts += [
                "",
                f"The largest contributors, at {days(horizon)} and {percent(level)}:",
                self._in_words(self._largest(horizon, level, 5)),
            ]
        notes = [note if asset is None else f"{label(asset)}: {note}" for asset, note in self.notes.to_numpy()]
        return Summary.of(*parts, *([""] if notes else []), *notes)

    @property
    def _unit(self) -> str:
        return self._currency or "the money of the positions"

    def _largest(self, horizon: int, level: float, count: int) -> pd.DataFrame:
        """The contributions that add most to the shortfall, or take most from it."""
        rows = self.contributions[(self.contributions["horizon"] == horizon) & (self.contributions["level"] == level)]
        rows = rows.sort_values("es", key=abs, ascending=False, kind="stable").iloc[:count]
        return rows.drop(columns=["horizon", "level"])

    def _money(self, amount: float) -> str:
        """To the unit, unless the book is small."""
        gross = self.positions.abs().sum()
        decimals = 0 if gross >= 1e4 or gross == 0 else 2 if gross >= 100 else 4
        return "-" if np.isnan(amount) else f"{round(amount, decimals) + 0:,.{decimals}f}"

    def _in_words(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table's cells as text with their units, indexed by its labels."""
        formats: dict[str, Callable[[Any], str]] = {"horizon": days, "level": percent, "asset": label}
        keys = [name for name in table if name in formats]
        cells = {name: table[name].map(formats.get(name, self._money)) for name in table}
        return pd.DataFrame(cells).set_index(keys).rename(columns=_HEADINGS)

    def _overview(self) -> Summary:
        return self.summary()

    def _view(self) -> "View":
        from torchvol.money.report import RiskView

        return RiskView(self)

    @property
    def _period(self) -> str:
        return "day"

    @property
    def _has_estimates(self) -> bool:
        return bool(np.isfinite(self.table.to_numpy(float)).all())
