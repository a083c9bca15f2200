"""`backtest`: out-of-sample forecasts from rolling or expanding windows."""

import hashlib
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchvol.api.models.base import Model
from torchvol.api.results.backtest import LATER_DEFAULTS, Backtest
from torchvol.backtesting.checkpoints import Checkpoints
from torchvol.backtesting.job import Job
from torchvol.backtesting.running import run_jobs
from torchvol.backtesting.schedule import Schedule
from torchvol.data import Data, realized_variances
from torchvol.data.regressors import REGRESSORS
from torchvol.engine.backend import BACKENDS, batch_multiple
from torchvol.errors import EstimationWarning, check_choice, check_count, list_some, warn
from torchvol.fitting.binding import bind_all
from torchvol.fitting.cluster import placement
from torchvol.fitting.panel import Panel
from torchvol.fitting.search import Effort
from torchvol.forecasting.outlook import Outlook
from torchvol.models.core import Dynamics
from torchvol.storage import folders
from torchvol.storage.saved_panels import fingerprint
from torchvol.storage.saved_results import model_record

# The log-likelihood a window may leave ungained. It moves an estimate by about 1e-4 standard errors.
_ROLLING_TOLERANCE = 1e-8


def backtest(
    models: Model | Mapping[str, Model],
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
    realized: Data = None,
    inputs: Mapping[str, Mapping[str, Data]] | None = None,
    shocks: str = "model",
    on_failure: str = "skip",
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
        out: A folder for the results. Finished chunks are kept there, and the same call resumes from them.
        client: A Dask client, whose workers then do the chunks.
        realized: Realized variances, (time, series). They feed RealizedGARCH and HAR, and are the default proxy.
        inputs: Regressors by model, as {"name": {"variance_x": table}}. Row t must be known before t, and the
            horizon must be 1.
        on_failure: "skip" leaves a failed refit's forecasts unscored. With "previous", the last good
            estimates filter on through it, and those forecasts are scored with the status "carried".
        search_every: Fits between full multi-start searches. The others start from the last such
            search. By default, each time 50 rows are new, but at most 10% and at least 2.5% of the window.
        starts, device, backend, progress: As in `Model.fit`.
        paths, seed, shocks: As in `Fit.forecast`.
    """
    check_choice("backend", backend, BACKENDS)
    check_choice("on_failure", on_failure, ("skip", "previous"))
    models = _named(models)
    schedule = Schedule(window, step, refit_every, expanding, search_every)
    outlook = Outlook.checked(horizon, levels, paths, seed, shocks)
    effort = Effort(starts, tolerance=_ROLLING_TOLERANCE)
    here, on_workers = placement(client, device)
    bound = bind_all(models, data, here, _inputs_by_model(models, realized, inputs or {}, horizon))
    named, panels = {name: pair[0] for name, pair in bound.items()}, {name: pair[1] for name, pair in bound.items()}
    panel = next(iter(panels.values()))
    _check_window(window, named, panel, outlook)
    proxy = None if realized is None else realized_variances.as_proxy(realized, data, next(iter(named.values())).takes)

    options = asdict(schedule) | asdict(outlook) | {"starts": starts, "seed": seed, "on_failure": on_failure}
    # Newer options are left out at their defaults, so that older folders are still those of the same call.
    options = {name: value for name, value in options.items() if (name, value) not in LATER_DEFAULTS.items()}
    records = [{"name": name, **model_record(model.source)} for name, model in named.items()]
    identity = folders.plain_json({"data": _fingerprint(panels.values(), proxy), "models": records, "options": options})
    folder, room = None if out is None else Path(out), batch_multiple(panel.lengths.device)
    if folder is not None:
        manifest = folders.claim(folder, "backtest", identity, seed=outlook.seed, room=room)
        if manifest["complete"]:
            return _warned(Backtest._load(folder, manifest))
        # Finished chunks are only of use to a run that cuts the work as the first one did.
        outlook, room = replace(outlook, seed=manifest["seed"]), manifest.get("room", room)
        check_count(f"the room in {folder / folders.MANIFEST}", room)

    lengths = panel.lengths.cpu().numpy()
    jobs = [
        (name, Job(model, chunk, step, effort, outlook, backend))
        for name, model in named.items()
        for chunk in schedule.chunks(lengths, starts or model.plan.count, horizon, room)
    ]
    checkpoints = Checkpoints(folder)
    carry = on_failure == "previous"
    outcome = run_jobs(jobs, panels, checkpoints, client, on_workers, progress, window=window, carry=carry, proxy=proxy)
    result = Backtest(outcome, identity, outlook.seed)
    if folder is not None:
        result.save(folder)
        checkpoints.discard()
    return _warned(result)


def _inputs_by_model(
    models: Mapping[str, Model], realized: Data, inputs: Mapping[str, Mapping[str, Data]], horizon: int
) -> dict[str, dict[str, Data]]:
    if not isinstance(inputs, Mapping) or not all(isinstance(tables, Mapping) for tables in inputs.values()):
        raise TypeError('inputs must be a dict such as {"garch": {"variance_x": table}}')
    for name, tables in inputs.items():
        if name not in models:
            raise ValueError(f"inputs names the model {name!r}, but the models are {list_some(models, 20)}")
        for argument in tables:
            check_choice(f"each key of inputs[{name!r}]", argument, REGRESSORS)
        if tables and horizon > 1:
            raise ValueError(f"the regressors of {name} are known one row ahead, so inputs needs horizon=1")
    return {
        name: {**inputs.get(name, {}), **({"realized": realized} if model._needs.realized else {})}
        for name, model in models.items()
    }


def _fingerprint(panels: Iterable[Panel], proxy: np.ndarray | None) -> str:
    """Of the data, and of whatever else any model or the comparison is given."""
    first, *others = {id(panel): panel for panel in panels}.values()
    parts = [fingerprint(panel) for panel in others if len(panel.rows) > 1]
    parts += [] if proxy is None else [hashlib.sha256(np.nan_to_num(proxy, nan=-1).tobytes()).hexdigest()]
    return "+".join([fingerprint(first), *parts])


def _warned(result: Backtest) -> Backtest:
    for note in result._notes():
        warn(note, EstimationWarning)
    return result


def _check_window(window: int, models: Mapping[str, Dynamics], panel: Panel, outlook: Outlook) -> None:
    longest = int(panel.lengths.max())
    if window >= longest:
        raise ValueError(f"window={window} leaves nothing to forecast: the longest series has {longest} observations")
    if outlook.horizon > longest:
        raise ValueError(f"horizon={outlook.horizon} is longer than the data, which have {longest} observations")
    for name, model in models.items():
        if window < model.fewest_observations:
            raise ValueError(
                f"window={window} is too short for {name}, which needs {model.fewest_observations} observations"
            )
        if outlook.levels and model.simulator is None:
            raise ValueError(f"{name} has no value at risk; leave out levels")


def _named(models: Model | Mapping[str, Model]) -> dict[str, Model]:
    named = dict(models) if isinstance(models, Mapping) else {type(models).__name__.lower(): models}
    if not named or not all(isinstance(model, Model) for model in named.values()):
        raise TypeError(f"models must be a model, such as tv.GARCH(), or a dict of them, not {models!r}")
    if len(kinds := {model.takes for model in named.values()}) > 1:
        raise ValueError(f"the models take different data ({' and '.join(sorted(kinds))}); backtest them separately")
    return named
