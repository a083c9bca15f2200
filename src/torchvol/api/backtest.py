"""`backtest`: out-of-sample forecasts from rolling or expanding windows."""

from collections.abc import Mapping, Sequence

import pandas as pd
import torch

from torchvol.api.model import Model
from torchvol.backtesting.job import Job
from torchvol.backtesting.schedule import Schedule
from torchvol.backtesting.tables import fit_rows, forecast_rows, too_short_rows
from torchvol.data.frames import Data, label
from torchvol.engine.backend import BACKENDS
from torchvol.errors import EstimationWarning, check_choice, list_some, warn
from torchvol.estimation.binding import bind_all
from torchvol.estimation.estimates import GOOD_STATUSES
from torchvol.estimation.forecasting import Outlook
from torchvol.estimation.search import Effort
from torchvol.evaluation.losses import Grouping, loss_table
from torchvol.progress import progress_bar

# The log-likelihood a window may leave ungained. It moves an estimate by about 1e-4 standard errors.
_ROLLING_TOLERANCE = 1e-8


class Backtest:
    """The tables of a backtest.

    Attributes:
        forecasts: `model, series, origin, target, horizon, mean, variance, realized, status`.
        fits: `model, series, start, origin, status, loglik` and a column for each parameter.
    """

    def __init__(self, forecasts: pd.DataFrame, fits: pd.DataFrame) -> None:
        self.forecasts, self.fits = forecasts, fits

    def __repr__(self) -> str:
        models = list_some(self.fits["model"].unique())
        return f"<Backtest of {models}: {len(self.fits):,} fits, {len(self.forecasts):,} forecasts>"

    def evaluate(self, proxy: Data = None, by: Grouping = None) -> pd.DataFrame:
        """Losses of the variance forecasts, indexed by (model, series), on the forecasts all models share.

        Args:
            proxy: Realized variances (time, series), in the squared units of the data. By default,
                each model's squared residual.
            by: Adds an index level: "year", "horizon", or named periods `{name: (first, last)}`.
        """
        return loss_table(self.forecasts, proxy, by)


def backtest(
    models: Model | Mapping[str, Model],
    data: Data,
    window: int,
    step: int = 1,
    refit_every: int | None = 1,
    horizon: int = 1,
    expanding: bool = False,
    levels: Sequence[float] = (),
    *,
    search_every: int | None = None,
    starts: int | None = None,
    paths: int | None = None,
    seed: int | None = 0,
    device: str | torch.device | None = None,
    backend: str = "auto",
    progress: bool | None = None,
) -> Backtest:
    """Forecast from many origins, with nothing dated after an origin touching its forecast.

    Args:
        models: One model, or a dict of them by name.
        data: (time,) or (time, series). Windows count each series' own observations.
        window: The first origin is this observation, and a rolling window has this many.
        step: Observations between origins.
        refit_every: Origins between estimations, or None to estimate once. In between the filter runs on.
        horizon: Steps to forecast from each origin.
        expanding: Keep the start of every window at the first observation.
        levels: Probabilities for value at risk and expected shortfall.
        search_every: Fits between full multi-start searches. The others start from the last such
            search. By default, each time a twentieth of the window, or 64 rows, are new.
        starts, device, backend, progress: As in `Model.fit`.
        paths, seed: As in `Fit.forecast`.
    """
    check_choice("backend", backend, BACKENDS)
    named = _named(models)
    schedule = Schedule(window, step, refit_every, expanding, search_every)
    outlook = Outlook.checked(horizon, levels, paths, seed)
    effort = Effort(starts, tolerance=_ROLLING_TOLERANCE)
    named, panel = bind_all(named, data, device)
    lengths = panel.lengths.cpu().numpy()
    if window >= lengths.max():
        raise ValueError(
            f"window={window} leaves nothing to forecast: the longest series has {lengths.max()} observations"
        )
    for name, model in named.items():
        if window < model.fewest_observations:
            raise ValueError(
                f"window={window} is too short for {name}, which needs {model.fewest_observations} observations"
            )

    jobs = [
        (name, Job(model, chunk, step, effort, outlook, backend))
        for name, model in named.items()
        for chunk in schedule.chunks(lengths, starts or model.default_starts, horizon)
    ]
    fits, forecasts = [], []
    total = sum(len(job.chunk) for _, job in jobs)
    with progress_bar("fitting windows", total, progress, long=total > 500) as advance:
        for name, job in jobs:
            fitted, forecast = job.run(panel.rows)
            fits.append(fit_rows(name, job, fitted, panel))
            forecasts.append(forecast_rows(name, job, forecast, panel))
            advance(len(job.chunk))
    if (lengths <= window).any():
        fits += [too_short_rows(name, panel, window) for name in named]
    result = Backtest(pd.concat(forecasts, ignore_index=True), pd.concat(fits, ignore_index=True))
    _warn_of_trouble(result)
    return result


def _named(models: Model | Mapping[str, Model]) -> dict[str, Model]:
    named = dict(models) if isinstance(models, Mapping) else {type(models).__name__.lower(): models}
    if not named or not all(isinstance(model, Model) for model in named.values()):
        raise TypeError(f"models must be a model, such as tv.GARCH(), or a dict of them, not {models!r}")
    if len(kinds := {model.takes for model in named.values()}) > 1:
        raise ValueError(f"the models take different data ({' and '.join(sorted(kinds))}); backtest them separately")
    return named


def _warn_of_trouble(result: Backtest) -> None:
    for what, table in (("fits did not converge", result.fits), ("forecasts are flagged", result.forecasts)):
        bad = table[~table["status"].isin(GOOD_STATUSES)]
        if len(bad):
            counts = bad.groupby(["model", "series", "status"], sort=False).size()
            places = [
                f"{model} on {label(series)} ({count} {status})" for (model, series, status), count in counts.items()
            ]
            warn(f"{len(bad):,} of {len(table):,} {what}: {list_some(places)}", EstimationWarning)
            return
