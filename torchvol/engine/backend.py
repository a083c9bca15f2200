"""Chooses between a kernel and the eager loop, and remembers the kernels already planned."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, get_args

import torch

from torchvol.choices import Backend
from torchvol.engine.graph import LoweringError
from torchvol.errors import EagerFallbackWarning, check_choice, warn

BACKENDS = get_args(Backend)
CPU = torch.device("cpu")
_MOST_REMEMBERED = 512

T = TypeVar("T")

_remembered: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()


class NotCompiledError(ValueError):
    """The compiled back end was demanded, and can't be had."""


def remember(key: Hashable, build: Callable[[], T]) -> T:
    """What `build` gave the last time this key was seen. The least recently used entry goes first."""
    with _lock:
        if key in _remembered:
            _remembered.move_to_end(key)
            return _remembered[key]
    value = build()
    with _lock:
        _remembered[key] = value
        if len(_remembered) > _MOST_REMEMBERED:
            _remembered.popitem(last=False)
    return value


@functools.lru_cache(256)
@torch.inference_mode(False)
def constant_on(numbers: tuple, device: torch.device) -> torch.Tensor:
    """Nested tuples as a float64 tensor that is sent to the device once. It is shared, and must not be changed."""
    return torch.tensor(numbers, dtype=torch.float64, device=device)


def compile_or_fall_back(build: Callable[[], T], backend: str, device: torch.device) -> T | None:
    """What `build` gives, or None where the work is to be done eagerly."""
    if backend != "auto":
        check_choice("backend", backend, BACKENDS)
    if backend == "eager":
        return None
    try:
        if device.type not in ("cpu", "cuda"):
            raise LoweringError(f"there is no kernel back end for the device {device}")
        return build()
    except LoweringError as error:
        if backend == "compiled":
            raise NotCompiledError(
                f"backend='compiled' was asked for, but the step can't be compiled: {error}"
            ) from error
        warn(f"the step runs eagerly, which is far slower, because {error}", EagerFallbackWarning)
        return None


def batch_multiple(device: torch.device) -> int:
    """How many times a CPU's chunk of work, which takes about half a gigabyte, this device should be given."""
    if device.type != "cuda":
        return 1
    return min(32, max(1, torch.cuda.mem_get_info(device)[0] >> 31))
