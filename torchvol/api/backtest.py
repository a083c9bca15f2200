"""`backtest`: out-of-sample forecasts from rolling or expanding windows."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

import torch

from torchvol.api.backtest_inputs import BacktestData
from torchvol.api.backtest_result import LATER_DEFAULTS, Backtest
from torchvol.backtesting.checkpoints import Checkpoints
from torchvol.backtesting.running import run_jobs
from torchvol.backtesting.schedule import Schedule
from torchvol.backtesting.setup import JobSettings, ModelData
from torchvol.backtesting.tables import check_parameter_names
from torchvol.base.model import AnyModel
from torchvol.choices import Backend, Shocks
from torchvol.data import Data
from torchvol.engine.backend import BACKENDS
from torchvol.errors import EstimationWarning, check_choice, check_count, warn
from torchvol.fitting.cluster import chunk_multiplier, working_device
from torchvol.fitting.options import OptimizerOptions
from torchvol.forecasting.options import ForecastOptions
from torchvol.forecasting.tail_warnings import warn_of_unreliable_tails
from torchvol.storage import folders

# A window takes its last step when that promises less log-likelihood than this, and is then about 1e-8 short.
_ROLLING_TOLERANCE = 1e-6


def backtest(
    models: AnyModel | Mapping[str, AnyModel],
    data: Data,
    window: int,
    step: int = 1,
    refit_every: int | None = 1,
    horizon: int = 1,
    expanding: bool = False,
    levels: Sequence[float] = (),
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    *,
    weights: Data = None,
    realized: Data = None,
    inputs: Mapping[str, Mapping[str, Data]] | None = None,
    shocks: Shocks = "model",
    on_failure: Literal["skip", "previous"] = "skip",
    search_every: int | None = None,
    starts: int | None = None,
    paths: int | None = None,
    seed: int | None = 0,
    device: str | torch.device | None = None,
    backend: Backend = "auto",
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
        out: A folder for the results. Finished chunks are kept there, and the same call resumes from them.
        client: A Dask client, whose workers then do the chunks.
        weights: Scores portfolios in place of the series: a Series by asset, or a table with a column for each
            portfolio. With a DCC or CCC they are equal by default. Other models are fitted to the weighted sums.
        realized: Realized variances, (time, series). They feed RealizedGARCH and HAR, and are the default proxy.
        inputs: Regressors by model, as {"name": {"variance_x": table}}. Row t must be known before t, and the
            horizon must be 1.
        on_failure: "skip" leaves a failed refit's forecasts unscored. With "previous", the last good
            estimates filter on through it, and those forecasts are scored with the status "carried".
        search_every: Fits between full multi-start searches. The others start from the last such
            search. By default, each time 50 rows are new, but at most 10% and at least 2.5% of the window.
        starts, device, backend, progress: As in `Model.fit`.
        paths, seed, shocks: As in `Fit.forecast`.

    Returns:
        A `Backtest`, in the data's units.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> result = tv.backtest({"garch": tv.GARCH(), "ewma": tv.EWMA()}, returns, 500, refit_every=50)
        >>> result.league()["qlike"].round(2).to_dict()
        {'garch': 1.57, 'ewma': 1.58}
    """
    check_choice("backend", backend, BACKENDS)
    check_choice("on_failure", on_failure, ("skip", "previous"))
    models = _named(models)
    schedule = Schedule(window, step, refit_every, expanding, search_every)
    forecast_options = ForecastOptions.checked(horizon, levels, paths, seed, shocks)
    optimizer = OptimizerOptions(starts, tolerance=_ROLLING_TOLERANCE)
    on_workers = working_device(client, data, device)
    backtest_data = BacktestData.of(models, data, weights, realized, inputs or {})
    if horizon > 1 and (driven := [name for name, tables in (inputs or {}).items() if tables]):
        raise ValueError(f"the regressors of {driven[0]} are known one row ahead, so inputs needs horizon=1")
    by_model = backtest_data.by_model
    _check_window(window, by_model, forecast_options)
    for name, its in by_model.items():
        check_parameter_names(name, its.dynamics.space.names)
        warn_of_unreliable_tails(its.dynamics, forecast_options, window - its.dynamics.recursion.lags)

    options = asdict(schedule) | asdict(forecast_options) | {"starts": starts, "seed": seed, "on_failure": on_failure}
    # Newer options are left out at their defaults, so that older folders are still those of the same call.
    options = {name: value for name, value in options.items() if (name, value) not in LATER_DEFAULTS.items()}
    records = [{"name": name, **model._backtest_record(by_model[name])} for name, model in models.items()]
    identity = folders.plain_json({"data": backtest_data.fingerprint, "models": records, "options": options})
    folder = None if out is None else Path(out)
    multiplier = chunk_multiplier(client, on_workers)
    if folder is not None:
        manifest = folders.claim(folder, "backtest", identity, seed=forecast_options.seed, room=multiplier)
        if manifest["complete"]:
            return _warned(Backtest._load(folder, manifest))
        # Finished chunks are only of use to a run that cuts the work as the first one did.
        forecast_options = replace(forecast_options, seed=manifest["seed"])
        multiplier = manifest.get("room", multiplier)
        check_count(f"the room in {folder / folders.MANIFEST}", multiplier)

    settings = JobSettings(schedule, optimizer, forecast_options, backend, multiplier)
    jobs = [
        (name, job) for name, model in models.items() for job in model._backtest_jobs(name, by_model[name], settings)
    ]
    checkpoints = Checkpoints(folder)
    carry = on_failure == "previous"
    outcome = run_jobs(
        jobs, by_model, checkpoints, client, on_workers, progress, window=window, carry=carry, proxy=backtest_data.proxy
    )
    result = Backtest(outcome, identity, forecast_options.seed)
    if folder is not None:
        result.save(folder)
        checkpoints.discard()
    return _warned(result)


def _warned(result: Backtest) -> Backtest:
    for note in result._notes():
        warn(note, EstimationWarning)
    return result


def _check_window(window: int, by_model: Mapping[str, ModelData], forecast_options: ForecastOptions) -> None:
    longest = int(next(iter(by_model.values())).panel.lengths.max())
    if window >= longest:
        raise ValueError(f"window={window} leaves nothing to forecast: the longest series has {longest} observations")
    if forecast_options.horizon > longest:
        raise ValueError(
            f"horizon={forecast_options.horizon} is longer than the data, which have {longest} observations"
        )
    for name, its in by_model.items():
        model = its.dynamics
        if window < model.fewest_observations:
            raise ValueError(
                f"window={window} is too short for {name}, which needs {model.fewest_observations} observations"
            )
        if forecast_options.levels and model.simulator is None:
            raise ValueError(f"{name} has no value at risk; leave out levels")


def _named(models: AnyModel | Mapping[str, AnyModel]) -> dict[str, AnyModel]:
    named = dict(models) if isinstance(models, Mapping) else {type(models).__name__.lower(): models}
    if not named or not all(isinstance(model, AnyModel) for model in named.values()):
        raise TypeError(f"models must be a model, such as tv.GARCH(), or a dict of them, not {models!r}")
    if len(kinds := {model.takes for model in named.values()}) > 1:
        raise ValueError(f"the models take different data ({' and '.join(sorted(kinds))}); backtest them separately")
    return named
