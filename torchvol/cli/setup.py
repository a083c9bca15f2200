"""A study's models, and where they run."""

import contextlib
import logging
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchvol.api.catalog import from_name
from torchvol.backtesting.schedule import Schedule
from torchvol.base.model import Model
from torchvol.cli.study import Running
from torchvol.data import admit
from torchvol.errors import check_count, list_some
from torchvol.evaluation.losses import chosen_loss
from torchvol.fitting.devices import JobSize, best_device
from torchvol.models.stochastic.sv import SampledModel


def named_models(names: Mapping[str, str]) -> dict[str, Any]:
    """The models by what the results call them, from their spellings on the command line."""
    models = {name: from_name(spelling) for name, spelling in names.items()}
    if len(kinds := {model.takes for model in models.values()}) > 1:
        raise ValueError(f"these models take different data ({' and '.join(sorted(kinds))}); run them separately")
    return models


def start_values(given: Sequence[str]) -> dict[str, float]:
    try:
        return {name: float(value) for name, _, value in (pair.partition("=") for pair in given)}
    except ValueError:
        raise ValueError(f"--start takes NAME=VALUE, such as beta=0.9, not {list_some(given)}") from None


def _searched(model: Any, data: pd.DataFrame) -> Model:
    """The model that is fitted to each series. The parameters of a yield model may depend on the data's maturities."""
    return model._suited_to(admit(model._needs, data)) if model.takes == "yields" else getattr(model, "margins", model)


def check_start(start: Mapping[str, float], models: Iterable[Model], data: pd.DataFrame) -> None:
    if unknown := start.keys() - {name for model in models for name in start_for(model, start, data) or ()}:
        raise ValueError(f"there is a start value for {min(unknown)!r}, which is no parameter of these models")


def start_for(model: Model, start: Mapping[str, float], data: pd.DataFrame) -> dict[str, float] | None:
    """Each model takes the values that it has parameters for."""
    names = _searched(model, data).param_names if start else ()
    return {name: value for name, value in start.items() if name in names} or None


def check_loss(loss: str | None, levels: Sequence[float], takes: str) -> None:
    """Before the work, which a mistake would waste."""
    chosen_loss(loss, [f"{level:g}" for level in levels], takes == "yields")


def check_can_be_sampled(models: Mapping[str, Model]) -> None:
    if others := [name for name, model in models.items() if not isinstance(model, SampledModel)]:
        raise ValueError(f"only sv and level-sv can be sampled, not {list_some(others)}")


def chosen_device(running: Running, parts: Sequence[JobSize]) -> str:
    """The device that was asked for, or else the one that suits a job of these parts."""
    if running.device:
        return running.device
    # This machine's GPU says nothing of those of a scheduler's workers.
    if running.scheduler or best_device(parts) == "cpu":
        return "cpu"
    print("Computing on the GPU, since the job is large. `--device cpu` keeps it on the CPU.", file=sys.stderr)
    return "cuda"


def size_of_fit(model: Any, data: pd.DataFrame, starts: int | None) -> JobSize:
    lengths = _lengths(model, data)
    return _size_of_search(model, data, starts, lengths.mean(), len(lengths), len(lengths))


def size_of_backtest(model: Any, data: pd.DataFrame, starts: int | None, schedule: Schedule) -> JobSize:
    lengths = _lengths(model, data)
    origins = schedule.origin_count(lengths, np.full_like(lengths, schedule.window))
    fits = np.ceil(origins / schedule.refit_every) if schedule.refit_every else origins > 0
    rows = (schedule.window + lengths.mean()) / 2 if schedule.expanding else schedule.window
    return _size_of_search(model, data, starts, rows, np.ceil(fits / schedule.fits_per_anchor).sum(), int(fits.sum()))


def _lengths(model: Any, data: pd.DataFrame) -> np.ndarray:
    """Each series' number of observations. A table of yields is one series."""
    return np.array([len(data)]) if model.takes == "yields" else data.count().to_numpy()


def _size_of_search(
    model: Any, data: pd.DataFrame, starts: int | None, rows: float, searches: float, fits: int
) -> JobSize:
    searched = _searched(model, data)
    values_in_a_row = data.shape[1] if model.takes == "yields" else 1
    starts = starts or searched.default_starts
    return JobSize.of_fits(len(searched.param_names), starts, rows * values_in_a_row, searches, fits)


@contextlib.contextmanager
def resources_for(running: Running) -> Iterator[dict[str, Any]]:
    """The `progress` and `client` of a fit or backtest."""
    resources: dict[str, Any] = {"progress": running.progress}
    address = running.scheduler
    workers = running.workers
    if address is None and workers is None:
        yield resources
        return
    if address is not None and workers is not None:
        raise ValueError("give --scheduler or --workers, not both")
    try:
        from distributed import Client, LocalCluster
    except ModuleNotFoundError:
        raise ModuleNotFoundError(
            "--scheduler and --workers need Dask: install torchvol with its `dask` extra"
        ) from None
    with contextlib.ExitStack() as stack:
        # Dask logs a lost connection with tracebacks, and the error that follows says it in one line.
        logger = logging.getLogger("distributed")
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL)
        if workers is not None:
            check_count("--workers", workers, 1, 1024)
            quiet = {
                "dashboard_address": None,
                "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
                "silence_logs": logging.CRITICAL,
            }
            address = stack.enter_context(
                LocalCluster(n_workers=workers, threads_per_worker=1, host="127.0.0.1", **quiet)
            )
        yield resources | {"client": stack.enter_context(Client(address, timeout=15))}
