"""Runs independent tasks here, or on the workers of a Dask client. Dask is imported only for the latter."""

import asyncio
import contextlib
import os
import socket
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import torch

from torchvol.core import Values
from torchvol.engine import tree
from torchvol.engine.backend import batch_multiple
from torchvol.errors import Issued, argument, collected_warnings, warn
from torchvol.fitting.devices import Device, choose_device, named_device

K = TypeVar("K")
R = TypeVar("R")

# A label, a function of rows of data, and those rows.
Task = tuple[K, Callable[[Values], R], Values]
# One task runs while the next one travels.
_TASKS_PER_THREAD = 2
# Seconds between looks for workers that have joined.
_PATIENCE = 0.5


def run_tasks(tasks: Iterable[Task[K, R]], client: Any, device: torch.device) -> Iterator[tuple[K, R]]:
    """Each task's label and result, in the order they finish. The rows are sent to the `device`, here or there."""
    if client is None:
        yield from ((label, function(tree.to_device(rows, device))) for label, function, rows in tasks)
        return
    waiting = iter(tasks)
    labels = dict[Any, K]()
    heard = set[Issued]()
    ranks: dict[str, int] = {}
    try:
        upcoming = next(waiting, None)
        while upcoming is not None or labels:
            threads = _worker_threads(client)
            if device.type == "cuda" and ranks.keys() != threads.keys():
                ranks = _gpu_ranks(client)
            while upcoming is not None and len(labels) < _TASKS_PER_THREAD * sum(threads.values()):
                label, function, rows = upcoming
                upcoming = next(waiting, None)
                # The data travel inside the task, so the scheduler can give a lost worker's task to another.
                arrays = {name: values.transpose(0, 1).contiguous().cpu().numpy() for name, values in rows.items()}
                with _in_contact(client):
                    labels[client.submit(_on_worker, function, arrays, device, ranks, pure=False)] = label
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
    """The futures that are done, after a short wait for the first."""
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
            f"the Dask scheduler was lost. With {argument('out')}, the finished chunks are kept, and the same call "
            "goes on from them"
        ) from error


def _is_about_the_connection(error: BaseException) -> bool:
    from distributed.comm import CommClosedError

    return isinstance(error, CommClosedError) or getattr(error, "reason", None) == "scheduler-connection-lost"


def _gpu_ranks(client: Any) -> dict[str, int]:
    """Workers of one host that see the same list of GPUs take them in turn. dask-cuda gives each its own list."""
    with _in_contact(client):
        views = client.run(_gpus_in_view, on_error="ignore")
    seen = Counter[tuple[str, str]]()
    ranks = {}
    for address, view in sorted(views.items()):
        ranks[address] = seen[view]
        seen[view] += 1
    return ranks


def _gpus_in_view() -> tuple[str, str]:
    return socket.gethostname(), os.environ.get("CUDA_VISIBLE_DEVICES", "")


def _own_device(device: torch.device, ranks: dict[str, int], address: str) -> torch.device:
    if device.type != "cuda":
        return device
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if (device.index or 0) >= count:
        raise ValueError(
            f"{argument('device', str(device))} was asked for, but the worker {address} has {count} CUDA devices"
        )
    return torch.device("cuda", ranks.get(address, 0) % count) if device.index is None else device


def _on_worker(
    function: Callable[[Values], R], arrays: dict[str, Any], device: torch.device, ranks: dict[str, int]
) -> tuple[R, list[Issued]]:
    from distributed import get_worker

    device = _own_device(device, ranks, get_worker().address)
    rows = tree.map_leaves(lambda array: torch.tensor(array, device=device).transpose(0, 1), Values(arrays))
    with collected_warnings() as said:
        return function(rows), said


def chunk_multiplier(client: Any, device: torch.device) -> int:
    """How many times a CPU's chunk of work to give the device: this machine's, or the smallest of the workers'."""
    if client is None or device.type != "cuda":
        return batch_multiple(device)
    _worker_threads(client)
    ranks = _gpu_ranks(client)
    with _in_contact(client):
        return min(client.run(_multiple_on_worker, device, ranks).values(), default=1)


def _multiple_on_worker(device: torch.device, ranks: dict[str, int], dask_worker: Any) -> int:
    return batch_multiple(_own_device(device, ranks, dask_worker.address))


class Workers(NamedTuple):
    """Where jobs run: on this machine's `device`, or on that of each worker of a Dask `client`."""

    client: Any
    device: torch.device

    @classmethod
    def of(cls, client: Any, data: Any, device: Device) -> "Workers":
        if client is None:
            return cls(None, choose_device(data, device))
        if not all(hasattr(client, name) for name in ("submit", "nthreads")):
            raise TypeError(f"client must be a dask.distributed.Client, not {client!r}")
        return cls(client, named_device(device or "cpu"))
