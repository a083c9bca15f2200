"""A backtest's tables: of its fits, of its forecasts, and of what went wrong in those and why."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchvol.backtesting.cutting import Cutting, Finished
from torchvol.core import Dynamics
from torchvol.data import as_dates, in_time
from torchvol.data.frames import ragged_range
from torchvol.data.timeline import STEP, period_of_spacing
from torchvol.fitting.estimates import EVALUATED_STATUSES, GOOD_STATUSES, STATUSES
from torchvol.fitting.panel import Panel
from torchvol.fitting.reasons import WITHHELD
from torchvol.jobs.family import Arrays
from torchvol.optim.solution import Status

_STATUS_NAMES = pd.Index(STATUSES)
_FIT_COLUMNS = ("model", "series", "start", "origin", "status", "loglik")

# The columns that tell one origin of a backtest from another, and one row of a model's forecasts from another.
_PLACE = ["model", "series", "origin"]
_PLACE_OF_A_FORECAST = ("panel", "series", "origin", "horizon")

# For backtests that were saved without their reasons.
UNRECORDED = "The reason was not saved; run the backtest again into a new folder to see it."


def check_parameter_names(model: str, names: list[str]) -> None:
    if taken := [name for name in names if name in _FIT_COLUMNS]:
        raise ValueError(f"{model} has a regressor or parameter {taken[0]!r}, which is a column of fits; rename it")


def fit_rows(name: str, part: Finished, cutting: Cutting) -> pd.DataFrame:
    """A row for each of a chunk's fits."""
    chunk, arrays, _ = part
    panel = cutting.data.panel
    param_names = cutting.data.family.param_names(cutting.settings.forecast_options.horizon)
    columns = {
        "model": _repeated(name, len(chunk)),
        "series": panel.series[chunk.column],
        "start": panel.dates(chunk.start, chunk.column),
        "origin": panel.dates(chunk.stop - 1, chunk.column),
        "status": _STATUS_NAMES[arrays["status"]],
        "loglik": arrays["loglik"],
    }
    return pd.DataFrame(columns | dict(zip(param_names, arrays["params"].T, strict=True)), copy=False)


def too_short_rows(name: str, panel: Panel, short: np.ndarray) -> pd.DataFrame:
    """A row of `fits` for each series that has no origin, so that none goes missing in silence."""
    first = panel.dates(np.zeros_like(short), short)
    labels = {"series": panel.series[short], "start": first, "origin": panel.last_dates()[short]}
    return pd.DataFrame({"model": name, **labels, "status": "too_short", "loglik": np.nan})


def forecast_rows(name: str, part: Finished, cutting: Cutting, proxy: np.ndarray | None) -> pd.DataFrame:
    """A row for each origin and each target that the data hold, and that no earlier run has forecast."""
    chunk = part.chunk
    data = cutting.data
    panel = data.panel
    options = cutting.settings.forecast_options
    origins = chunk.listed_origins(cutting.settings.schedule.step)
    column = chunk.column[origins.fit]
    origin = chunk.stop[origins.fit] - 1 + origins.beyond
    del origins
    steps = np.minimum(options.horizon, panel.lengths.cpu().numpy()[column] - 1 - origin)
    if data.holdings is not None:
        steps *= data.holdings.holds_anything(data.calendar_rows[origin, column])
    lane, ahead = ragged_range(steps)
    column = column[lane]
    origin = origin[lane]
    target = origin + ahead + 1
    is_new = None if cutting.earlier is None else target > cutting.earlier.last_target[column]
    values = {key: array[lane, ahead] for key, array in part.forecasts.items()}

    y = panel.rows.y.cpu().numpy()
    realized = y[target, column] - (y[target - 1, column] if data.family.model.takes == "rates" else 0)
    summed = None
    if data.holdings is not None:
        rows = data.calendar_rows
        summed = data.holdings.summed_outcomes(rows[origin, column], rows[target, column], values)
    if summed is not None:
        realized = np.where(ahead == 0, summed, summed - np.roll(summed, 1))
    extra = {}
    if options.levels:
        extra["realized_sum"] = pd.Series(realized).groupby(lane).cumsum().to_numpy() if summed is None else summed
    if proxy is not None:
        extra["realized_variance"] = proxy[panel.positions[target, column], column]

    labels = {"series": panel.series[column]}
    if panel.maturities is not None:
        # A forecast of yields has a row for each maturity, which is then its series.
        extra = {"random_walk": _last_seen(y)[origin, column].ravel()}
        row, maturity = np.indices(realized.shape).reshape(2, -1)
        values = {key: array[row] if key == "status" else array.ravel() for key, array in values.items()}
        column, origin, target, ahead = (array[row] for array in (column, origin, target, ahead))
        realized = realized.ravel()
        is_new = None if is_new is None else is_new[row]
        labels = {**({"panel": panel.series[column]} if panel.is_batch else {}), "series": panel.maturities[maturity]}
    columns = {
        "model": _repeated(name, len(origin)),
        **labels,
        "origin": panel.dates(origin, column),
        "target": panel.dates(target, column),
        "horizon": ahead + 1,
        "mean": values.pop("mean"),
        "variance": values.pop("variance"),
        "realized": realized,
        "status": _STATUS_NAMES[values.pop("status")],
    }
    table = pd.DataFrame(columns | values | extra, copy=False)
    return table if is_new is None else table[is_new]


def _repeated(name: str, count: int) -> pd.Index:
    """Three times as fast as pandas' own broadcast of a string."""
    return pd.Index([name], tupleize_cols=False).take(np.zeros(count, np.intp))


def _last_seen(yields: np.ndarray) -> np.ndarray:
    return pd.DataFrame(yields.reshape(len(yields), -1)).ffill().to_numpy().reshape(yields.shape)


def period_of_windows(fits: pd.DataFrame, window: int) -> str:
    """What a row is called, from the length in time of each series' first window. Origins may lie many rows apart."""
    first = fits.dropna(subset=["start", "origin"]).drop_duplicates("series")
    starts, origins = (as_dates(pd.Index(first[name])) for name in ("start", "origin"))
    if starts is None or origins is None or first.empty:
        return STEP
    return period_of_spacing((origins - starts).median() / max(1, window - 1))


def fit_reasons(part: Finished, cutting: Cutting) -> list[str]:
    """A reason for each of a chunk's fits that is not good."""
    is_bad = part.fits["status"] > Status.BOUNDARY
    if not is_bad.any():
        return []
    table = {name: values[is_bad] for name, values in part.fits.items()}
    data = cutting.data
    return data.family.reasons(data.fitted_to, cutting.windows(part.chunk[is_bad]), table, cutting.settings.job_options)


def remark_lines(name: str, model: Dynamics, fits: Sequence[Arrays]) -> list[str]:
    """What the model has to say of its estimates, with how many fits it concerns."""
    if not fits:
        return []
    applies = np.concatenate([part["remarks"] for part in fits])
    counts = zip(model.plan.remarks, applies.sum(0), strict=True)
    return [f"{name}, in {count:,} of {len(applies):,} fits: {remark.text}" for remark, count in counts if count]


def failure_table(fits: pd.DataFrame, forecasts: pd.DataFrame, reasons: Sequence[str] | None) -> pd.DataFrame:
    """A row for each origin whose fit or forecast is not good. `reasons` are those of the bad fits, in order."""
    of_fits = fits.loc[~fits["status"].isin(GOOD_STATUSES), [*_PLACE, "status"]]
    of_fits = of_fits.assign(reason=UNRECORDED if reasons is None else list(reasons))
    flagged = forecasts[~forecasts["status"].isin(EVALUATED_STATUSES)]
    if "random_walk" in forecasts:
        # A yield forecast's series is its maturity, and a fit's is its panel.
        flagged = flagged.assign(series=flagged.get("panel", fits["series"].iloc[0]))
    flagged = flagged[[*_PLACE, "status"]].drop_duplicates(_PLACE).assign(reason=WITHHELD)

    rows = pd.concat([fits[[*_PLACE, "status"]].assign(reason=None), flagged], ignore_index=True)
    rows.loc[of_fits.index, "reason"] = of_fits["reason"]
    is_fit = rows.index < len(fits)
    rows["group"] = rows.groupby(_PLACE[:2], sort=False).ngroup()
    rows["is_fit"] = is_fit
    rows["time"] = pd.factorize(in_time(pd.Index(rows["origin"])), sort=True)[0]
    rows = rows.sort_values(["group", "time"], kind="stable")
    # A forecast from a bad fit has that fit's reason.
    inherited = rows["reason"].fillna(WITHHELD).where(rows["is_fit"]).ffill()
    rows = rows.assign(reason=inherited)[rows["reason"].notna()].drop_duplicates(["group", "time"])
    return rows[[*_PLACE, "status", "reason"]].astype({"reason": str}).reset_index(drop=True)


def lacks_forecasts(forecasts: pd.DataFrame) -> bool:
    return len(forecasts) > 0 and not forecasts["status"].isin(GOOD_STATUSES).all()


def with_fallback(forecasts: pd.DataFrame, fallback: pd.DataFrame) -> pd.DataFrame:
    """`on_failure=model`: its forecasts replace those that are not good. Where both have failed, the row stays."""
    keys = [name for name in _PLACE_OF_A_FORECAST if name in forecasts]
    failed = np.flatnonzero(~forecasts["status"].isin(GOOD_STATUSES))
    good = fallback[fallback["status"].isin(GOOD_STATUSES)]
    match = pd.MultiIndex.from_frame(good[keys]).get_indexer(pd.MultiIndex.from_frame(forecasts[keys].iloc[failed]))
    rows = forecasts.index[failed[match >= 0]]
    numbers = [name for name in forecasts.select_dtypes(float) if name not in (*keys, "target")]
    filled = forecasts.copy()
    filled.loc[rows, numbers] = good.reindex(columns=numbers).to_numpy(float)[match[match >= 0]]
    filled.loc[rows, "status"] = "fallback"
    return filled
