"""Which of a backtest's forecasts a comparison judges: each row's own or the totals, at one horizon or at all."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchvol.data import Data
from torchvol.errors import check_choice, check_count
from torchvol.evaluation.alignment import TOTAL, Aligned


def at_horizon(forecasts: pd.DataFrame, longest: int, total: bool, horizon: int | None) -> Aligned:
    """Forecasts that were added for one horizon take part only where they can be judged."""
    check_choice("total", total, (True, False))
    if horizon is not None:
        check_count("horizon", horizon, 1, longest)
    if total and "random_walk" in forecasts:
        raise ValueError("yield forecasts have no total; leave it out")
    if TOTAL in forecasts:
        is_judged = total & (forecasts["horizon"] == (horizon or forecasts["horizon"]))
        forecasts = forecasts[forecasts[TOTAL].isna() | is_judged]
    if horizon is not None and longest > 1:
        at_it = forecasts["horizon"] == horizon
        if not at_it.any():
            raise ValueError(f"the data hold no target at the horizon {horizon}")
        is_part = (forecasts["horizon"] < horizon) & forecasts["model"].isin(forecasts["model"][at_it].unique())
        forecasts = forecasts[at_it | is_part if total else at_it]
    aligned = Aligned.of(forecasts)
    return Totals.from_rows(aligned, horizon) if total and longest > 1 else aligned


@dataclass(frozen=True)
class Totals(Aligned):
    """Each case stands for the rows from its origin to its target.

    Attributes:
        parts: The forecasts of single rows.
        chosen: Which of their cases these are.
        steps: For each horizon from 2 on, its cases among the parts, and those of the horizon before.
    """

    parts: Aligned
    chosen: np.ndarray
    steps: list[tuple[np.ndarray, np.ndarray]]

    @classmethod
    def from_rows(cls, parts: Aligned, horizon: int | None) -> "Totals":
        horizons = parts.labels("horizon").to_numpy()
        order = np.lexsort((horizons, pd.factorize(parts.labels("origin"))[0], parts.series_code))
        places = (np.flatnonzero(horizons[order] == step) for step in range(2, horizons.max() + 1))
        steps = [(order[place], order[place - 1]) for place in places]
        good = _summed(np.where(parts.good, 0.0, 1.0), steps) == 0
        if TOTAL in parts.table:
            good |= (parts.rows >= 0) & np.isfinite(parts.column(TOTAL))
        chosen = np.flatnonzero(horizons == (horizon or horizons))
        cases = parts.rows[:, chosen], parts.any_row[chosen], parts.series_code[chosen], good[:, chosen]
        return cls(parts.models, parts.series, parts.table, *cases, parts, chosen, steps)

    def forecast_and_outcome(self, realized: Data) -> tuple[np.ndarray, np.ndarray]:
        """A total has no outcome if the proxy lacks any of its rows."""
        forecast, outcome = map(self._total, self.parts.forecast_and_outcome(realized))
        if TOTAL not in self.table:
            return forecast, outcome
        is_given = (self.rows >= 0) & np.isfinite(self.column(TOTAL))
        if realized is None and "realized_variance" not in self.table:
            # Such a model has no rows of its own on the way, and one mean for them all.
            returns = self.parts.labels("realized").to_numpy()
            sums, squares = self._total(np.stack([returns, returns**2]))
            mean = self.column("mean")
            about_its_mean = squares - 2 * mean * sums + self.labels("horizon").to_numpy() * mean**2
            outcome = np.where(is_given, about_its_mean, outcome)
        return np.where(is_given, self.column(TOTAL), forecast), outcome

    def _total(self, values: np.ndarray) -> np.ndarray:
        return _summed(values.copy(), self.steps)[:, self.chosen]


def _summed(values: np.ndarray, steps: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """(models, cases) values, added up along each origin's horizons in place."""
    for cases, before in steps:
        values[:, cases] += values[:, before]
    return values
