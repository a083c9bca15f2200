"""The CUDA path: what its kernels cost to compile, which needs no GPU, and its checks and timings, which do."""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import torch

import torchvol as tv
from benchmarks.harness import Peers, row, timed
from torchvol.api.catalog import from_name
from torchvol.engine import alternation, kernel
from torchvol.engine.cpu.kernel import CpuKernel
from torchvol.engine.cuda import emit
from torchvol.engine.cuda.kernel import OPTIONS, triton_function
from torchvol.engine.program import Program

_COMPILED = ("garch-t", "aparch-skewt", "klaassen-t", "grs", "sv2", "vasicek3", "cir3")
_MOST_SECONDS = 60


def _example(takes: str) -> pd.DataFrame:
    return tv.log_returns(tv.datasets.load("stocks")) if takes == "returns" else tv.datasets.load(takes)


def _launches_of_a_fit(name: str) -> list[tuple[Program, ...]]:
    model, launches, launch = from_name(name), {}, kernel.launch

    def recorded(kernels: list[CpuKernel], *given: Any) -> None:
        launches[tuple(kernels)] = tuple(its.program for its in kernels)
        launch(kernels, *given)

    # The search takes the course that it would on a GPU, with the CPU's kernels.
    with (
        mock.patch.object(kernel, "launch", recorded),
        mock.patch.object(alternation, "uses_triton", return_value=True),
    ):
        model.fit(_example(model.takes).iloc[-200:], starts=2, max_iterations=2)
    return list(launches.values())


def _compiled(programs: tuple[Program, ...]) -> tuple[float, int, int]:
    """Seconds to compile for sm_80 from nothing, registers, and bytes spilled for each thread."""
    import triton
    from triton.backends.compiler import GPUTarget

    source = triton.compiler.ASTSource(triton_function(*programs), emit.signature(*programs))
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, TRITON_CACHE_DIR=folder):
        seconds, built = timed(lambda: triton.compile(source, GPUTarget("cuda", 80, 32), OPTIONS), 1)
        (cubin := Path(folder) / "kernel.cubin").write_bytes(built.asm["cubin"])
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", cubin], text=True)
    return seconds, *map(int, re.search(r"REG:(\d+) STACK:(\d+)", usage).groups())


def gpu_kernels(pool: Peers | None = None) -> None:
    """A fit's largest kernel, compiled for sm_80: seconds, registers, and bytes spilled."""
    for name in _COMPILED:
        programs = max(_launches_of_a_fit(name), key=lambda its: sum(len(program.graph.nodes) for program in its))
        seconds, registers, spilled = _compiled(programs)
        what = f"{name}, {'a whole round' if len(programs) > 1 else 'one part of a round'}"
        row(what, f"{seconds:4.1f} s  {registers:3}  {spilled:6,}", f"{_MOST_SECONDS} s", seconds < _MOST_SECONDS)


def check_and_time(device: str) -> None:
    """Everything that a report on a new GPU needs."""
    if torch.device(device).type == "cuda":
        if not torch.cuda.is_available():
            sys.exit("PyTorch sees no CUDA device. Install its CUDA build into .venv, over the CPU one.")
        print(f"\nChecks on {torch.cuda.get_device_name(device)}", flush=True)
        tests = [sys.executable, "-m", "pytest", "-q", "tests/engine/test_cuda.py", "-k", "a_gpu"]
        passed = subprocess.run(tests, check=False).returncode == 0
        row("the tests that need a GPU", "passed" if passed else "FAILED: the timings below mean little")
        print(f"\n{gpu_kernels.__doc__}")
        gpu_kernels()
    print(f"\nSeconds on {device} and on the CPU, and the share of fits whose log-likelihoods agree to 0.01.")
    returns, yields = _example("returns"), _example("yields")
    for name, data, window in (
        ("garch-t", returns.iloc[-3500:], 1000),
        ("egarch", returns.iloc[-3500:], 1000),
        ("klaassen-t:regularize=true", returns.iloc[-1200:], 1000),
        ("vasicek2", yields, 240),
    ):
        _compare(f"rolling {name}", device, _rolling(name, data, window))
    sample = tv.SV().sample
    ours, theirs = (
        timed(lambda on=on: sample(returns.iloc[-1000:], 200, 200, seed=1, device=on), 2)[0] for on in (device, "cpu")
    )
    row("SV, 400 sweeps on 20 stocks", f"{ours:.2f} and {theirs:.2f}")


def _rolling(name: str, data: pd.DataFrame, window: int) -> Callable[[str], pd.Series]:
    # "compiled" makes a kernel that fails its first-use check an error, and not a slow timing.
    return lambda on: tv.backtest(from_name(name), data, window, device=on, backend="compiled").fits["loglik"]


def _compare(what: str, device: str, logliks: Callable[[str], pd.Series]) -> None:
    (ours, found), (theirs, wanted) = (timed(lambda on=on: logliks(on), 2) for on in (device, "cpu"))
    agree = np.isclose(found, wanted, rtol=0, atol=0.01, equal_nan=True).mean()
    row(f"{what}, {len(found):,} fits", f"{ours:.2f} and {theirs:.2f}; {agree:.2%}")
