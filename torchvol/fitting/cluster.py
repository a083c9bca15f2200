"""Runs independent tasks here, or on the workers of a Dask client. Dask is imported only for the latter."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import torch

from torchvol.engine import tree
from torchvol.models.core import Values

K = TypeVar("K")
R = TypeVar("R")

# A label, a function of rows of data, and those rows.
Task = tuple[K, Callable[[Values], R], Values]
Device = str | torch.device | None
_TASKS_PER_WORKER = 3


def run_tasks(tasks: Iterable[Task[K, R]], client: Any, device: torch.device) -> Iterator[tuple[K, R]]:
    """Each task's label and result, in the order they finish. `device` is the workers', if there are any."""
    if client is None:
        yield from ((label, function(rows)) for label, function, rows in tasks)
        return
    from distributed import as_completed

    workers = sorted(client.nthreads())
    # Workers on one host are neighbours in this order, so they take its GPUs in turn.
    ranks = {address: rank for rank, address in enumerate(workers)}
    waiting, running, labels = iter(tasks), as_completed(loop=client.loop), {}

    def submit(count: int) -> None:
        for label, function, rows in itertools.islice(waiting, count):
            # The data travel inside the task, so the scheduler can give a lost worker's task to another.
            arrays = {name: values.transpose(0, 1).contiguous().cpu().numpy() for name, values in rows.items()}
            future = client.submit(_on_worker, function, arrays, device.type, ranks, pure=False)
            labels[future] = label
            running.add(future)

    try:
        submit(_TASKS_PER_WORKER * max(1, len(workers)))
        for future in running:
            yield labels.pop(future), future.result()
            submit(1)
    finally:
        if labels:
            client.cancel(list(labels))


def _on_worker(function: Callable[[Values], R], arrays: dict[str, Any], kind: str, ranks: dict[str, int]) -> R:
    from distributed import get_worker

    device = torch.device("cpu")
    if kind == "cuda" and not torch.cuda.is_available():
        raise ValueError(f"device='cuda' was asked for, but the worker {get_worker().address} has no CUDA device")
    if kind == "cuda":
        device = torch.device("cuda", ranks.get(get_worker().address, 0) % torch.cuda.device_count())
    return function(tree.map_leaves(lambda array: torch.tensor(array, device=device).transpose(0, 1), Values(arrays)))


def placement(client: Any, device: Device) -> tuple[Device, torch.device]:
    """The device for the data here, and the one for a cluster's workers. With a client, the data stay on the CPU."""
    if client is None:
        return device, torch.device("cpu")
    if not all(hasattr(client, name) for name in ("submit", "nthreads")):
        raise TypeError(f"client must be a dask.distributed.Client, not {client!r}")
    return "cpu", torch.device(device or "cpu")
