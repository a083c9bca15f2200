"""A backtest's forecasts side by side, with what they are judged against: row by row or as totals, at any horizon."""

import datetime
import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchvol.data import Data, as_dates, as_frame, in_time, label, rows_of
from torchvol.errors import DataWarning, EstimationWarning, advice, argument, check_choice, check_count, list_some, warn
from torchvol.fitting.estimates import EVALUATED_STATUSES

Grouping = Literal["year", "horizon"] | Mapping[str, tuple[Any, Any]] | None

# A proxy whose mean is this many times larger or smaller than the squared residuals' is in other units.
SUSPECT_RATIO = 5
_MOST_DROPPED = 0.01
# The column of forecasts that were added as totals over several rows.
TOTAL = "total_variance"


@dataclass(frozen=True)
class Aligned:
    """Forecasts side by side. A case is one (series, origin, horizon)."""

    models: pd.Index
    series: pd.Index
    table: pd.DataFrame
    rows: np.ndarray  # (models, all cases): where each forecast stands in `table`, or -1
    any_row: np.ndarray  # (all cases,)
    series_code: np.ndarray  # (all cases,)
    good: np.ndarray  # (models, all cases)

    @classmethod
    def of(cls, forecasts: pd.DataFrame) -> "Aligned":
        (model, models), (series, names), (origin, origins) = (
            pd.factorize(forecasts[c]) for c in ("model", "series", "origin")
        )
        if "panel" in forecasts:
            series, pairs = pd.MultiIndex.from_frame(forecasts[["panel", "series"]]).factorize()
            names = pairs.to_flat_index()
        horizon = forecasts["horizon"].to_numpy()
        case, cases = pd.factorize((series * len(origins) + origin) * (horizon.max() + 1) + horizon)
        rows = np.full((len(models), len(cases)), -1)
        any_row = np.empty(len(cases), int)
        row_numbers = np.arange(len(forecasts))
        rows[model, case] = row_numbers
        any_row[case] = row_numbers
        good = forecasts["status"].isin(EVALUATED_STATUSES).to_numpy()
        good = good & np.isfinite(forecasts["variance"].to_numpy() + forecasts["realized"].to_numpy())
        return cls(models, names, forecasts, rows, any_row, series[any_row], (rows >= 0) & good[rows])

    @functools.cached_property
    def shared(self) -> np.ndarray:
        """(all cases,) where every model has a good forecast."""
        return np.logical_and.reduce(self.good)

    @functools.cached_property
    def have_tails(self) -> np.ndarray:
        """(models,) which have a value at risk. Forecasts that were added don't."""
        with_one = self.table["model"][self.table.filter(regex="^var_").notna().any(axis=1)]
        return self.models.isin(with_one.unique())

    def warn_of_dropped(self) -> None:
        """Failures cluster in hard times, so a comparison without those days can mislead."""
        horizon = self.labels("horizon").to_numpy()
        # Forecasts that were added have one horizon only, which was said then.
        has_horizon = [np.bincount(horizon, has_case, horizon.max() + 1) > 0 for has_case in self.rows >= 0]
        offered = self.good.any(0) & np.logical_and.reduce(has_horizon)[horizon]
        dropped = offered & ~self.shared
        totals, losses = (
            np.bincount(self.series_code[cases], minlength=len(self.series)) for cases in (offered, dropped)
        )
        if (heavy := losses > _MOST_DROPPED * totals).any():
            places = [f"{label(self.series[at])} ({losses[at] / totals[at]:.1%})" for at in np.flatnonzero(heavy)]
            warn(
                f"the comparison dropped {dropped.sum():,} of {offered.sum():,} forecasts, for which "
                f"{list_some(self.models[(dropped & ~self.good).any(1)])} had no good one; over 1% of the days of "
                f"{list_some(places)}. {where_to_see_failures()}, or set {argument('on_failure', 'previous')}",
                EstimationWarning,
            )

    def column(self, name: str) -> np.ndarray:
        """(models, all cases). Only a model's good cases are meaningful."""
        return self.table[name].to_numpy()[self.rows]

    def labels(self, name: str) -> pd.Index:
        """(all cases,) of a column that is the same for every model."""
        return pd.Index(self.table[name]).take(self.any_row)

    @property
    def of_yields(self) -> bool:
        return "random_walk" in self.table

    def runs(self, usable: np.ndarray) -> Iterator[tuple[object, int, np.ndarray]]:
        """(series, horizon, its usable cases in time order)."""
        cases = np.flatnonzero(usable)
        keys = pd.DataFrame({"series": self.series_code[cases], "horizon": self.labels("horizon")[cases]})
        for (series, horizon), members in sorted(keys.groupby(["series", "horizon"]).indices.items()):
            yield self.series[series], int(horizon), cases[members]

    def forecast_and_outcome(self, realized: Data) -> tuple[np.ndarray, np.ndarray]:
        """Each (models, all cases): variances and their proxy, or forecast yields and the real ones."""
        if self.of_yields and realized is not None:
            raise ValueError("yield forecasts are judged against the yields themselves; leave out proxy")
        if self.of_yields:
            return self.column("mean"), self.column("realized")
        return self.column("variance"), self._proxy(realized)

    def _proxy(self, realized: Data) -> np.ndarray:
        """(models, all cases): the user's variances, NaN where it has none, else the backtest's own or the squares."""
        squares = (self.column("realized") - self.column("mean")) ** 2
        if realized is None and "realized_variance" in self.table:
            return np.broadcast_to(self.labels("realized_variance").to_numpy(), squares.shape)
        if realized is None:
            return squares
        frame = for_series(as_frame(realized, "proxy"), self.series, "proxy")
        if len(negative := np.argwhere(frame.to_numpy() < 0)):
            row, column = negative[0]
            raise ValueError(
                f"proxy must hold variances, but is negative for {label(self.series[column])} "
                f"at {label(frame.index[row])}"
            )
        row = rows_of(self.labels("target"), frame.index, "proxy")
        if (row < 0).all():
            raise ValueError("proxy has none of the dates that were forecast")
        values = np.where(row >= 0, frame.to_numpy()[row, self.series_code], np.nan)
        self._warn_of_scale(values, squares[0])
        return np.broadcast_to(values, squares.shape)

    def _warn_of_scale(self, proxy: np.ndarray, squares: np.ndarray) -> None:
        both = self.shared & ~np.isnan(proxy)
        totals = [np.bincount(self.series_code[both], values[both], len(self.series)) for values in (proxy, squares)]
        odd = [
            f"{label(name)} ({given / seen:.2g} times)"
            for name, given, seen in zip(self.series, *totals, strict=True)
            if seen > 0 and not 1 / SUSPECT_RATIO < given / seen < SUSPECT_RATIO
        ]
        if odd:
            advice = "It must be a variance for one period, in the data's units squared"
            warn(
                f"the proxy's scale looks wrong beside the squared residuals of {list_some(odd)}. {advice}",
                DataWarning,
            )

    def groups(self, by: Grouping) -> tuple[pd.Index, list[tuple[np.ndarray | slice, np.ndarray | int]]]:
        """The groups' labels, and pairs of (cases, their group numbers). Named periods may overlap."""
        if by is None:
            return pd.Index([None]), [(slice(None), 0)]
        if isinstance(by, Mapping):
            target = in_time(self.labels("target"))
            dates = pd.Series(np.arange(len(target)), target).sort_index(kind="stable")
            periods = [dates.loc[slice(*_period(name, bounds))].to_numpy() for name, bounds in by.items()]
            if empty := [repr(name) for name, cases in zip(by, periods, strict=True) if not len(cases)]:
                span = f"{label(dates.index[0])} to {label(dates.index[-1])}"
                warn(f"no forecast has its target in {list_some(empty)}; targets run from {span}", DataWarning)
            return pd.Index(list(by), name="period"), [(cases, number) for number, cases in enumerate(periods)]
        check_choice("by", by, ("year", "horizon"))
        values = self.labels("horizon") if by == "horizon" else as_dates(self.labels("target"))
        if values is None:
            raise ValueError("by='year' needs data with dates")
        codes, labels = pd.factorize(values.year if by == "year" else values, sort=True)
        return labels.rename(by), [(slice(None), codes)]


def for_series(frame: pd.DataFrame, series: pd.Index, name: str) -> pd.DataFrame:
    """A table's columns for these series. A lone column serves a lone series, whatever its name."""
    if frame.shape[1] == 1 and len(series) == 1:
        return frame.set_axis(series, axis=1)
    if len(absent := series.difference(frame.columns, sort=False)):
        raise ValueError(f"{name} has no column for the series {list_some(absent)}")
    return frame[series]


def _period(name: str, bounds: Any) -> tuple[Any, Any]:
    if isinstance(bounds, str) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"the period {name!r} must be a pair (first, last), not {bounds!r}")
    first, last = (str(bound) if type(bound) is datetime.date else bound for bound in bounds)
    return first, last


def where_to_see_failures() -> str:
    return advice("See failures()", "See the report's table of failures")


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
