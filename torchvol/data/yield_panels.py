"""Yield panels as one batch, and the maturities and time step that their labels give a model."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchvol.data.frames import Data, as_frame, is_labelled
from torchvol.data.maturities import maturities_in_years, time_step
from torchvol.data.needs import Admitted, Needs
from torchvol.data.suspicions import warn_of_missing_codes
from torchvol.data.timeline import as_dates
from torchvol.data.wording import label
from torchvol.errors import DataWarning, argument, model_option, warn

_HIGHEST_PERCENT = 50


def admit_yields(needs: Needs, data: Data) -> Admitted:
    """A batch has all the maturities of its panels, and each panel has holes for those it lacks."""
    tables, is_batch = named_panels(data)
    frames = {}
    years = {}
    steps = {}
    for name, table in tables.items():
        frame = as_frame(table, f"the yield panel {label(name)!r}" if is_batch else "data")
        _warn_of_odd_yields(needs, frame)
        years[name] = _maturities(frame, needs.maturities, labelled=is_labelled(table))
        frames[name], steps[name] = _on_regular_grid(frame, needs.dt)
    if len(set(steps.values())) > 1:
        raise ValueError(f"the panels have different time steps, {sorted(set(steps.values()))}; fit them separately")

    first = next(iter(frames))
    alike = all(
        years[name] == years[first] and frame.columns.equals(frames[first].columns) for name, frame in frames.items()
    )
    maturities = years[first] if alike else sorted({year for own in years.values() for year in own})
    index = frames[first].index
    for frame in frames.values():
        index = index if frame.index.equals(index) else index.union(frame.index)
    values = np.full((len(index), len(frames), len(maturities)), np.nan)
    present = np.zeros(values.shape[:2], bool)
    for lane, (name, frame) in enumerate(frames.items()):
        rows = np.arange(len(index)) if frame.index.equals(index) else index.get_indexer(frame.index)
        values[rows[:, None], lane, [maturities.index(year) for year in years[name]]] = frame.to_numpy()
        filled = frame.notna().any(axis=1).to_numpy()
        # Time goes on through an empty date, but not before the first yield or after the last.
        present[rows, lane] = (filled.cumsum() > 0) & (filled[::-1].cumsum()[::-1] > 0)

    series = pd.Index(list(frames), tupleize_cols=False)
    labels = (frames[first].columns if alike else pd.Index(maturities)).rename("maturity")
    learnt = {"maturities": tuple(maturities), "dt": steps[first], "_has_holes": bool(np.isnan(values[present]).any())}
    return Admitted({"y": values}, present, index, series, labels, is_batch, learnt)


def _warn_of_odd_yields(needs: Needs, frame: pd.DataFrame) -> None:
    warn_of_missing_codes(frame)
    typical = float(np.nanquantile(np.abs(frame.to_numpy()), 0.95)) if frame.notna().any(axis=None) else np.nan
    if needs.units == "percent" and typical < 0.25:
        warn(
            f"the yields are nearly all below {typical:.2g} and look decimal; if so, set "
            f"{model_option('units', 'decimal')}",
            DataWarning,
        )
    if typical > _HIGHEST_PERCENT:
        warn(f"yields of {typical:.3g} look like basis points; if so, divide them by 100 for percent", DataWarning)
    elif needs.units == "decimal" and typical > 1:
        warn(
            f"yields of {typical:.2g} look like percent, not decimals; if so, set {model_option('units', 'percent')}",
            DataWarning,
        )
    if needs.nonnegative and len(negative := np.argwhere(frame.to_numpy() < 0)):
        first = f"{label(frame.columns[negative[0, 1]])} at {label(frame.index[negative[0, 0]])}"
        warn(
            f"{needs.owner} can't produce negative yields, and takes these {len(negative):,} for noise "
            f"(first {first}); use a model with Gaussian factors",
            DataWarning,
        )


def _maturities(frame: pd.DataFrame, given: Sequence[float] | None, *, labelled: bool) -> list[float]:
    try:
        if given is None and not labelled:
            raise ValueError(
                f"the yields have no column labels to read maturities from; set {argument('maturities')}, in years"
            )
        return maturities_in_years(frame.columns, given)
    except ValueError:
        if given is not None or frame.shape[1] > 1:
            raise
    warn(
        f"the one rate has no maturity, and was taken as the overnight rate; if not, set {argument('maturities')}",
        DataWarning,
    )
    return [1 / 365]


def named_panels(data: Data) -> tuple[dict[Any, Data], bool]:
    if isinstance(data, Mapping | list | tuple):
        tables = dict(data) if isinstance(data, Mapping) else dict(enumerate(data))
        if not tables:
            raise ValueError("there are no yield panels in the data")
        if all(is_labelled(table) or np.ndim(table) == 2 for table in tables.values()):
            return tables, True
    if getattr(data, "ndim", 2) == 3:
        return {lane: data[:, lane] for lane in range(data.shape[1])}, True
    return {0: data}, False


def _on_regular_grid(frame: pd.DataFrame, dt: float | None) -> tuple[pd.DataFrame, float]:
    """The frame with an empty row for each period that its dates skip, and the time step."""
    grid = np.arange(len(frame))
    if dt is None:
        dt, grid = time_step(frame.index)
    else:
        with contextlib.suppress(ValueError):
            found, numbers = time_step(frame.index)
            grid = numbers if abs(found / dt - 1) < 0.05 else grid
    if grid[-1] < len(frame):
        return frame, dt
    if isinstance(frame.index, pd.PeriodIndex):
        full = pd.period_range(frame.index[0], frame.index[-1]).union(frame.index)
    else:
        frame = frame.set_axis(as_dates(frame.index))
        skipped = pd.Series(frame.index, grid).reindex(range(grid[-1] + 1)).interpolate().drop(grid).dt.round("D")
        full = frame.index.union(pd.DatetimeIndex(skipped)).rename(frame.index.name)
    after = label(frame.index[int(np.argmax(np.diff(grid) > 1))])
    warn(
        f"the dates skip {len(full) - len(frame)} periods, first after {after}; empty rows were added for them",
        DataWarning,
    )
    return frame.reindex(full), dt
