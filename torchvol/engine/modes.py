"""PyTorch's modes: telling which are on, and getting out from under them."""

import contextlib
import contextvars
import functools
import os
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import TypeVar

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad

T = TypeVar("T")

# The inboxes of threads that wait for work. None of them ever ends: PyTorch cleans up after a thread once `join` has
# returned, which is the suspected cause of an abort while Python is shutting down.
_idle_threads: list[queue.SimpleQueue] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle_threads.clear)


def is_transformed(tensors: Iterable[Tensor]) -> bool:
    """Whether `torch.func`, a vectorized backward pass or forward-mode AD keeps more in them than their memory."""
    if torch._C._are_functorch_transforms_active():
        return True
    return any(map(has_hidden_part if forward_ad._current_level >= 0 else _functorch.is_legacy_batchedtensor, tensors))


def has_hidden_part(tensor: Tensor) -> bool:
    if _functorch.is_legacy_batchedtensor(tensor) or _functorch.is_functorch_wrapped_tensor(tensor):
        return True
    return forward_ad._current_level >= 0 and forward_ad.unpack_dual(tensor).tangent is not None


def is_differentiated(tensors: Iterable[Tensor]) -> bool:
    """Whether a derivative of any kind may be asked of what is made from them."""
    tensors = list(tensors)
    return (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)) or is_transformed(tensors)


@contextlib.contextmanager
def plain_autograd() -> Iterator[None]:
    """For derivatives of our own, in which NaN is no anomaly."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        # This one is shared by all threads, so it is touched only if it is on.
        if torch.is_anomaly_enabled():
            checks_nan = torch.is_anomaly_check_nan_enabled()
            torch.set_anomaly_enabled(False, checks_nan)
            stack.callback(torch.set_anomaly_enabled, True, checks_nan)
        yield


def outside_all_modes(work: Callable[[], T]) -> T:
    """Do some work on another thread, since the modes belong to threads."""
    try:
        inbox = _idle_threads.pop()
    except IndexError:
        inbox = queue.SimpleQueue()
        threading.Thread(target=_serve, args=(inbox,), name="torchvol-tracing", daemon=True).start()
    outcome: Future[T] = Future()
    inbox.put((functools.partial(contextvars.copy_context().run, work), outcome))
    outcome.exception()  # It waits without raising, so the thread is used again after an error too.
    _idle_threads.append(inbox)
    return outcome.result()


def _serve(inbox: queue.SimpleQueue) -> None:
    while True:
        _do(*inbox.get())


def _do(work: Callable[[], T], outcome: Future[T]) -> None:
    try:
        with plain_autograd():
            result = work()
    except BaseException as error:
        outcome.set_exception(error)
    else:
        outcome.set_result(result)
