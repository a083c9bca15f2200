"""A chunk's arrays as the labelled rows of a backtest's two tables."""

import numpy as np
import pandas as pd

from torchvol.backtesting.job import Arrays, Job
from torchvol.backtesting.schedule import ragged_range
from torchvol.estimation.estimates import STATUSES
from torchvol.estimation.panel import Panel
from torchvol.models.contract import Dynamics

_STATUS_NAMES = pd.Index(STATUSES)


def fit_rows(name: str, job: Job, arrays: Arrays, panel: Panel) -> pd.DataFrame:
    chunk = job.chunk
    columns = {
        "model": name,
        "series": panel.series[chunk.column],
        "start": panel.dates(chunk.start, chunk.column),
        "origin": panel.dates(chunk.stop - 1, chunk.column),
        "status": _STATUS_NAMES[arrays["status"]],
        "loglik": arrays["loglik"],
    }
    return pd.DataFrame(columns | dict(zip(job.model.param_names, arrays["params"].T, strict=True)))


def too_short_rows(name: str, panel: Panel, window: int) -> pd.DataFrame:
    """A row of `fits` for each series that has no origin, so that none goes missing in silence."""
    short = np.flatnonzero(panel.lengths.cpu().numpy() <= window)
    first = panel.dates(np.zeros_like(short), short)
    labels = {"series": panel.series[short], "start": first, "origin": panel.last_dates()[short]}
    return pd.DataFrame({"model": name, **labels, "status": "too_short", "loglik": np.nan})


def forecast_rows(name: str, job: Job, arrays: Arrays, panel: Panel) -> pd.DataFrame:
    """One row for each origin and each target that the data hold."""
    chunk = job.chunk
    fit, number = ragged_range(chunk.origins)
    column, origin = chunk.column[fit], chunk.stop[fit] - 1 + number * job.step
    lane, ahead = ragged_range(np.minimum(job.outlook.horizon, panel.lengths.cpu().numpy()[column] - 1 - origin))
    column, origin = column[lane], origin[lane]
    target = origin + ahead + 1
    values = {key: array[lane, ahead] for key, array in arrays.items()}
    columns = {
        "model": name,
        "series": panel.series[column],
        "origin": panel.dates(origin, column),
        "target": panel.dates(target, column),
        "horizon": ahead + 1,
        "mean": values.pop("mean"),
        "variance": values.pop("variance"),
        "realized": _realized(job.model, panel, target, column),
        "status": _STATUS_NAMES[values.pop("status")],
    }
    return pd.DataFrame(columns | values)


def _realized(model: Dynamics, panel: Panel, target: np.ndarray, column: np.ndarray) -> np.ndarray:
    data = panel.rows.y.cpu().numpy()
    return data[target, column] - data[target - 1, column] if model.takes == "rates" else data[target, column]
