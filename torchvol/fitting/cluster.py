"""Runs independent tasks here, or on the workers of a Dask client. Dask is imported only for the latter."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import torch

from torchvol.engine import tree
from torchvol.errors import Said, held_warnings, warn
from torchvol.models.core import Values

K = TypeVar("K")
R = TypeVar("R")

# A label, a function of rows of data, and those rows.
Task = tuple[K, Callable[[Values], R], Values]
Device = str | torch.device | None
# One task runs while the next one travels.
_TASKS_PER_THREAD = 2
# Seconds between looks for workers that have joined.
_PATIENCE = 0.5


def run_tasks(tasks: Iterable[Task[K, R]], client: Any, device: torch.device) -> Iterator[tuple[K, R]]:
    """Each task's label and result, in the order they finish. `device` is the workers', if there are any."""
    if client is None:
        yield from ((label, function(rows)) for label, function, rows in tasks)
        return
    waiting, labels, heard = iter(tasks), dict[Any, K](), set[Said]()
    try:
        upcoming = next(waiting, None)
        while upcoming is not None or labels:
            threads = _worker_threads(client)
            # Workers on one host are neighbours in this order, so they take its GPUs in turn.
            ranks = {address: rank for rank, address in enumerate(sorted(threads))}
            while upcoming is not None and len(labels) < _TASKS_PER_THREAD * sum(threads.values()):
                (label, function, rows), upcoming = upcoming, next(waiting, None)
                # The data travel inside the task, so the scheduler can give a lost worker's task to another.
                arrays = {name: values.transpose(0, 1).contiguous().cpu().numpy() for name, values in rows.items()}
                with _in_contact(client):
                    labels[client.submit(_on_worker, function, arrays, device.type, ranks, pure=False)] = label
            for future in _finished(client, list(labels)):
                with _in_contact(client):
                    result, said = future.result()
                for warning in dict.fromkeys(said):
                    if warning not in heard:
                        heard.add(warning)
                        warn(*warning)
                yield labels.pop(future), result
    finally:
        if labels and client.status == "running":
            with contextlib.suppress(OSError):
                client.cancel(list(labels))


def task_slots(client: Any) -> int:
    """How many tasks keep the cluster busy."""
    return _TASKS_PER_THREAD * sum(_worker_threads(client).values())


def _worker_threads(client: Any) -> dict[str, int]:
    """Each worker's threads by its address, once there is a worker."""
    with _in_contact(client):
        if not (threads := client.nthreads()):
            warn(f"the Dask scheduler at {client.scheduler.address} has no workers; waiting for one", UserWarning)
        while not threads:
            time.sleep(_PATIENCE)
            threads = client.nthreads()
    return threads


def _finished(client: Any, futures: list[Any]) -> list[Any]:
    """Those that are done, after a short wait for the first."""
    from distributed import wait

    with _in_contact(client), contextlib.suppress(TimeoutError):
        wait(futures, _PATIENCE, "FIRST_COMPLETED")
    return [future for future in futures if future.done()]


@contextlib.contextmanager
def _in_contact(client: Any) -> Iterator[None]:
    """Dask raises errors of many types without its scheduler. A task's own error passes through."""
    try:
        yield
    except (Exception, asyncio.CancelledError) as error:
        if client.status == "running" and not _is_about_the_connection(error):
            raise
        raise ConnectionError(
            "the Dask scheduler was lost. With out=, the finished chunks are kept, and the same call goes on from them"
        ) from error


def _is_about_the_connection(error: BaseException) -> bool:
    from distributed.comm import CommClosedError

    return isinstance(error, CommClosedError) or getattr(error, "reason", None) == "scheduler-connection-lost"


def _on_worker(
    function: Callable[[Values], R], arrays: dict[str, Any], kind: str, ranks: dict[str, int]
) -> tuple[R, list[Said]]:
    from distributed import get_worker

    device = torch.device("cpu")
    if kind == "cuda" and not torch.cuda.is_available():
        raise ValueError(f"device='cuda' was asked for, but the worker {get_worker().address} has no CUDA device")
    if kind == "cuda":
        device = torch.device("cuda", ranks.get(get_worker().address, 0) % torch.cuda.device_count())
    rows = tree.map_leaves(lambda array: torch.tensor(array, device=device).transpose(0, 1), Values(arrays))
    with held_warnings() as said:
        return function(rows), said


def placement(client: Any, device: Device) -> tuple[Device, torch.device]:
    """The device for the data here, and the one for a cluster's workers. With a client, the data stay on the CPU."""
    if client is None:
        return device, torch.device("cpu")
    if not all(hasattr(client, name) for name in ("submit", "nthreads")):
        raise TypeError(f"client must be a dask.distributed.Client, not {client!r}")
    return "cpu", torch.device(device or "cpu")
