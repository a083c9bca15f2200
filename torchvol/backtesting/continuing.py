"""Going on with a finished backtest through new rows: what is left to do, and joining the tables."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchvol.backtesting.schedule import Chunk, Schedule
from torchvol.data import label, rows_of
from torchvol.errors import DataWarning, list_some, warn
from torchvol.fitting.estimates import STATUSES
from torchvol.fitting.panel import Panel
from torchvol.optim.solution import Status

_WHOLE = "give the whole table so far"
_ROWS_COMPARED = 20
# Fewer could all be bad quotes that were corrected.
_FEWEST_COMPARED = 5
# No revision multiplies most rows by this much. Percent and decimals differ by 100.
_OTHER_UNITS = 20


@dataclass(frozen=True)
class EarlierRun:
    """One model's results so far, on the packed rows of the new data.

    Attributes:
        last_target: (N,) the last row that was forecast, or -1.
        column, stop, status: (fits,) of its fits, by series and then in time order.
        params: (fits, P), or None if the table of fits does not hold them all.
    """

    last_target: np.ndarray
    column: np.ndarray
    stop: np.ndarray
    status: np.ndarray
    params: np.ndarray | None

    @classmethod
    def of(cls, fits: pd.DataFrame, forecasts: pd.DataFrame, panel: Panel, names: list[str] | None) -> "EarlierRun":
        """Read one model's rows of the two tables. `names` are its parameters, if the table of fits has them all."""
        packed_row = panel.present.cumsum(0) - 1
        last_target = np.full(len(panel.series), -1)
        column = _columns_of(forecasts, panel)
        is_last = (column >= 0) & (column != np.append(column[1:], -2))
        targets = _rows_in(panel, forecasts["target"][is_last])
        np.maximum.at(last_target, column[is_last], packed_row[targets, column[is_last]])

        column = labels_to_positions(fits["series"], panel.series)
        if len(fits) and (column < 0).all():
            raise ValueError(
                f"the data have none of the backtest's series, such as {label(fits['series'].iloc[0])}. If it was of "
                "portfolios, give the same weights"
            )
        row = rows_of(pd.Index(fits["origin"]), panel.index, "data")
        # A series that was too short has a row of `fits`, and no forecast.
        kept = np.flatnonzero((column >= 0) & (row >= 0) & (last_target[column] >= 0))
        if len(unmatched := np.setdiff1d(np.flatnonzero(last_target >= 0), column[kept])):
            raise ValueError(
                f"the data lack the window that {label(panel.series[unmatched[0]])} was fitted on; {_WHOLE}"
            )
        kept = kept[np.lexsort((row[kept], column[kept]))]
        status = labels_to_positions(fits["status"], pd.Index(STATUSES))[kept]
        params = None if names is None else fits[names].to_numpy(float)[kept]
        return cls(last_target, column[kept], packed_row[row[kept], column[kept]] + 1, status, params)

    def of_one_series(self, column: int) -> "EarlierRun":
        is_of_series = self.column == column
        return EarlierRun(
            self.last_target[[column]],
            self.column[is_of_series] * 0,
            self.stop[is_of_series],
            self.status[is_of_series],
            None,
        )

    def next_stops(self, schedule: Schedule, lengths: np.ndarray, first_stop: np.ndarray) -> np.ndarray:
        """(N,) where each series' first new window stops. The refits keep their rhythm, even if rows were revised."""
        stops = first_stop.copy()
        if schedule.refit_every is None:
            stops[self.column] = lengths[self.column]
        else:
            np.maximum.at(stops, self.column, self.stop + schedule.refit_every * schedule.step)
        return stops

    def unfinished_fits(self, schedule: Schedule, lengths: np.ndarray, horizon: int, *, carry: bool) -> list[Chunk]:
        """The earlier fits that serve an origin with a new target, and with `carry` each series' last good one."""
        origins = schedule.origin_count(lengths[self.column], self.stop)
        if schedule.refit_every is not None:
            origins = origins.clip(max=schedule.refit_every)
        last_target = self.last_target[self.column]
        first_unfinished = last_target - horizon + 1
        skipped = np.maximum(0, -((self.stop - 1 - first_unfinished) // schedule.step))
        has_new_rows = last_target < lengths[self.column] - 1
        is_needed = has_new_rows & (skipped < origins)
        if carry:
            good = np.flatnonzero(has_new_rows & ~is_needed & (self.status <= Status.BOUNDARY))
            is_needed[good[self.column[good] != np.append(self.column[good][1:], -1)]] = True
            skipped = np.minimum(skipped, origins - 1)
        if not is_needed.any():
            return []
        fits = np.flatnonzero(is_needed)
        stop = self.stop[fits]
        if (stop < schedule.window).any():
            raise ValueError(f"the data lack the first rows of a window that is still in use; {_WHOLE}")
        counts = origins[fits] - skipped[fits]
        return [
            Chunk(self.column[fits], schedule.start_of(stop), stop, counts, np.arange(len(fits)), skipped[fits], fits)
        ]


def check_same_units(forecasts: pd.DataFrame, panel: Panel, *, are_changes: bool) -> None:
    """Set each series' latest outcomes against the same rows of the new data. `are_changes` is for short rates."""
    column = _columns_of(forecasts, panel)
    is_recent = column != np.append(column, np.full(_ROWS_COMPARED, -1))[_ROWS_COMPARED:]
    recent = forecasts[is_recent & (column >= 0)]
    column = column[is_recent & (column >= 0)]
    row = rows_of(pd.Index(recent["target"]), panel.index, "data")
    packed = panel.present.cumsum(0)[row, column] - 1
    y = panel.rows.y.cpu().numpy()
    now = y[packed, column] - (y[packed - 1, column] if are_changes else 0)
    is_known = (row >= 0) & panel.present[row, column]
    if panel.maturities is not None:
        maturity = labels_to_positions(recent["series"], panel.maturities)
        now = now[np.arange(len(now)), maturity]
        is_known &= maturity >= 0
    ratios = (pd.Series(now).where(is_known) / recent["realized"].to_numpy()).abs()
    grouped = ratios.where((ratios > 0) & (ratios < np.inf)).groupby(column)
    by_series = grouped.median()[grouped.count() >= _FEWEST_COMPARED]
    off = by_series[(by_series > _OTHER_UNITS) | (by_series < 1 / _OTHER_UNITS)]
    if len(off):
        message = (
            f"the rows of {list_some(panel.series[off.index])} that were seen before are now {off.iloc[0]:.3g} times "
            "what they were, as if in other units; give the data in the units of the backtest"
        )
        if len(off) == len(by_series):
            raise ValueError(message)
        warn(message, DataWarning)


def labels_to_positions(labels: pd.Series, index: pd.Index) -> np.ndarray:
    """The position of each label in the index, or -1. It is quick for long columns with few distinct labels."""
    codes, distinct = pd.factorize(labels)
    return index.to_flat_index().get_indexer(distinct)[codes]


def _columns_of(forecasts: pd.DataFrame, panel: Panel) -> np.ndarray:
    """A yield forecast's `series` is its maturity."""
    if panel.maturities is None or "panel" in forecasts:
        return labels_to_positions(forecasts.get("panel", forecasts["series"]), panel.series)
    return np.zeros(len(forecasts), int)


def _rows_in(panel: Panel, dates: pd.Series) -> np.ndarray:
    rows = rows_of(pd.Index(dates), panel.index, "data")
    if (rows < 0).any():
        raise ValueError(f"the data lack the row {label(dates.iloc[rows.argmin()])}, which was forecast; {_WHOLE}")
    return rows


def joined_tables(old: pd.DataFrame, new: pd.DataFrame, panel: Panel, *, of_fits: bool) -> pd.DataFrame:
    """Both tables as one, in the order of a run over all the rows: by model, series, origin and horizon."""
    table = pd.concat([old, new], ignore_index=True) if len(new) else old
    model = pd.factorize(table["model"])[0]
    series = labels_to_positions(table["series"], panel.series) if of_fits else _columns_of(table, panel)
    if (series < 0).any():
        series = np.where(series < 0, len(panel.series) + pd.factorize(table["series"])[0], series)
    keys = [series, model]
    if not of_fits and table["horizon"].max() > 1:
        keys.insert(0, rows_of(pd.Index(table["origin"]), panel.index, "data"))
    return table.take(np.lexsort(keys)).reset_index(drop=True)
