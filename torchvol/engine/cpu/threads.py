"""Runs machine code on PyTorch's own threads, and keeps those safe across a fork."""

import ctypes
import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

_Function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_function_at = functools.lru_cache(1)(_Function)
_SOFT_PAUSE = 1


def run_on_threads(address: int, arguments: int, threads: int) -> None:
    """ctypes releases the GIL for the length of the call."""
    if threads == 1:
        _function_at(address)(arguments)
    # PyTorch's idle threads spin, so a second pool would fight them for cores.
    elif parallel := _openmp("GOMP_parallel", ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint):
        parallel(address, arguments, threads, 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(_Function(address), [arguments] * threads))


@functools.cache
def _openmp(name: str, *argument_types: type) -> Any:
    """A function of the OpenMP library that PyTorch uses, or None."""
    try:
        function = getattr(ctypes.CDLL(torch._C.__file__), name)
    except (OSError, AttributeError):
        return None
    function.argtypes = argument_types
    function.restype = None
    return function


def _release_threads() -> None:
    """A forked child inherits the team but not its threads, and would wait for them for ever."""
    if pause := _openmp("omp_pause_resource_all", ctypes.c_int):
        pause(_SOFT_PAUSE)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_release_threads)
