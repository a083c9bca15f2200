"""`backtest`: out-of-sample forecasts from rolling or expanding windows."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import torch

from torchvol.backtesting.inputs import Given, GivenEstimates, as_given
from torchvol.backtesting.result import Backtest
from torchvol.backtesting.run import BacktestRun
from torchvol.backtesting.running import Checkpoints, Resources
from torchvol.backtesting.schedule import Schedule
from torchvol.base.fit import Fit
from torchvol.base.model import AnyModel
from torchvol.choices import Backend, Shocks
from torchvol.data import Data
from torchvol.errors import check_count
from torchvol.forecasting.options import ForecastOptions
from torchvol.models.stochastic.posterior import Posterior
from torchvol.money.positions import check_loss_levels
from torchvol.storage import folders


def backtest(
    models: AnyModel | Fit | Posterior | Mapping[str, AnyModel | Fit | Posterior],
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
    positions: Data = None,
    realized: Data = None,
    inputs: Mapping[str, Mapping[str, Data]] | None = None,
    shocks: Shocks = "model",
    on_failure: Literal["skip", "previous"] | AnyModel = "skip",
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
        models: One model, or a dict of them by name. A `Fit`, or a `Posterior` at its means, is never
            estimated again. Its own data must end by the first origin.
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
            With "min_variance", each DCC or CCC holds the minimum-variance portfolio of its own forecast.
        positions: Money by asset: a Series, or a table (date, asset) whose row holds from that date's close until
            the next row. The data must be `tv.log_returns`. Outcomes and risk are then in money, as in `tv.risk`.
        realized: Realized variances, (time, series). They feed RealizedGARCH and HAR, and are the default proxy.
        inputs: Regressors by model, as {"name": {"variance_x": table}}. Row t must be known before t, and the
            horizon must be 1.
        on_failure: "skip" leaves a failed refit's forecasts unscored. With "previous", the last good
            estimates filter on through it, and those forecasts are scored with the status "carried". A model
            given here forecasts in the failed one's place, and is scored with the status "fallback".
        search_every: Fits between full multi-start searches. The others start from the last such
            search. By default, each time 50 rows are new, but at most 10% and at least 2.5% of the window.
        starts, device, backend, progress: As in `Model.fit`.
        paths, seed, shocks: As in `Fit.forecast`.

    Returns:
        A `Backtest`, in the data's units, or in those of the positions.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> result = tv.backtest({"garch": tv.GARCH(), "ewma": tv.EWMA()}, returns, 500, refit_every=50)
        >>> result.league()["qlike"].round(2).to_dict()
        {'garch': 1.57, 'ewma': 1.58}
    """
    named = _named(models)
    resources = Resources.of(client, data, device, backend, progress)
    if positions is not None:
        check_loss_levels(levels)
    schedule = Schedule(window, step, refit_every, expanding, search_every)
    forecast_options = ForecastOptions.checked(horizon, levels, paths, seed, shocks)
    given = Given(weights, positions, realized, inputs or {})
    run = BacktestRun(named, on_failure, data, given, schedule, forecast_options, starts)
    identity = run.identity(seed)

    if out is None:
        return _result(run, identity, resources, Checkpoints(None))._warned()
    return _in_a_folder(run, identity, resources, Path(out))._warned()


def _result(run: BacktestRun, identity: dict[str, Any], resources: Resources, checkpoints: Checkpoints) -> Backtest:
    return Backtest(run.outcome(resources, checkpoints), identity, run.forecast_options.seed, run.data.held, run.models)


def _in_a_folder(run: BacktestRun, identity: dict[str, Any], resources: Resources, folder: Path) -> Backtest:
    """Begin the run, go on with it, or load its result, according to what the folder holds."""
    manifest = folders.claim(
        folder, "backtest", identity, seed=run.forecast_options.seed, room=resources.chunk_multiplier
    )
    # Any number of runs may read a finished folder at once.
    with contextlib.nullcontext() if manifest["complete"] else folders.exclusive(folder):
        # The run that held the folder may have finished it.
        manifest = folders.read_manifest(folder)
        if manifest["complete"]:
            return Backtest._load(folder, manifest, run)
        # Finished chunks are only of use to a run that cuts the work as the first one did.
        run.forecast_options = replace(run.forecast_options, seed=manifest["seed"])
        resources = replace(resources, chunk_multiplier=manifest.get("room", resources.chunk_multiplier))
        check_count(f"the room in {folder / folders.MANIFEST}", resources.chunk_multiplier)
        checkpoints = Checkpoints(folder)
        result = _result(run, identity, resources, checkpoints)
        result.save(folder)
        checkpoints.discard()
        return result


def _named(models: Any) -> dict[str, AnyModel | GivenEstimates]:
    if not isinstance(models, Mapping):
        is_result = isinstance(models, Fit | Posterior)
        return _named({type(models.model if is_result else models).__name__.lower(): models})
    if not models or not all(isinstance(model, AnyModel | Fit | Posterior) for model in models.values()):
        shown = next(iter(models.values())) if len(models) == 1 else models
        raise TypeError(f"models must be a model, such as tv.GARCH(), or a dict of them, not {shown!r}")
    return {name: as_given(model) for name, model in models.items()}
