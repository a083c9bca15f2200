"""The CUDA path: what its kernels cost to compile, which needs no GPU, and its checks and timings, which do."""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import torch

import torchvol as tv
from benchmarks.harness import Peers, row, timed
from tests.stand_in_device import stand_in
from torchvol.api.catalog import from_name
from torchvol.engine import first_use
from torchvol.engine.cuda import emit
from torchvol.engine.cuda.kernel import OPTIONS, triton_function
from torchvol.engine.program import Precision, Program

_WITHOUT_SPILLS = ("garch-t", "gjr-t", "egarch")
_COMPILED = (*_WITHOUT_SPILLS, "egarch-t", "aparch-skewt", "figarch", "markov", "klaassen-t", "grs", "sv2")
_COMPILED += ("vasicek3", "cir3")
_MOST_SECONDS = 60


def _example(takes: str) -> pd.DataFrame:
    return tv.log_returns(tv.datasets.load("stocks")) if takes == "returns" else tv.datasets.load(takes)


def _launches_of_a_fit(name: str) -> list[tuple[Program, ...]]:
    model = from_name(name)
    with mock.patch.object(first_use, "find_fault", return_value=None), stand_in() as gpu:
        model.fit(_example(model.takes).iloc[-200:, : None if model.takes == "yields" else 1], starts=2, device="cuda")
    return list({id(programs): programs for programs, _ in gpu.launches}.values())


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
    """A fit's largest kernel of each precision, compiled for sm_80: seconds, registers, and bytes spilled."""
    for name in _COMPILED:
        by_size = sorted(_launches_of_a_fit(name), key=lambda its: sum(program.size for program in its))
        largest = {programs[0].precision is Precision.DOUBLE: programs for programs in by_size}
        for is_double, programs in sorted(largest.items()):
            seconds, registers, spilled = _compiled(programs)
            what = f"{name}, float{64 if is_double else 32}, {'a whole descent' if programs[1:] else 'one part of one'}"
            measured = f"{seconds:4.1f} s  {registers:3}  {spilled:6,}"
            if name in _WITHOUT_SPILLS and not is_double:
                row(what, measured, "no spills", not spilled)
            else:
                row(what, measured, f"{_MOST_SECONDS} s", seconds < _MOST_SECONDS)


def gpu_counts(pool: Peers | None = None) -> None:
    """On the tests' stand-in for a GPU: launches, other operators, waits of the host, and uploads."""
    returns = _example("returns")
    for name, rows, options in (
        ("garch-t", 1100, {}),
        ("garch-t", 3000, {}),
        ("egarch", 3000, {}),
        ("klaassen-t:regularize=true", 1100, {}),
        ("figarch", 1100, {}),
        ("dcc", 1100, {"refit_every": 10, "levels": [0.01]}),
        ("dcc", 2000, {"refit_every": 10, "levels": [0.01]}),
    ):
        # The first run checks the kernels.
        for _ in range(2):
            with stand_in() as gpu:
                fits = tv.backtest(from_name(name), returns.iloc[-rows:], 1000, device="cuda", **options).fits
        counts = [len(gpu.launches), *(gpu.count(kind) for kind in ("operators", "waits", "uploads"))]
        what = f"{name}, {len(fits):,} windows"
        measured = "  ".join(f"{count:5,}" for count in counts)
        if name == "garch-t":
            row(what, measured, "25, 200, 10", counts[0] <= 25 and counts[1] <= 200 and counts[2] <= 10)
        else:
            row(what, measured)


def check_and_time(device: str) -> None:
    """Everything that a report on a new GPU needs."""
    if torch.device(device).type == "cuda":
        if not torch.cuda.is_available():
            sys.exit("PyTorch sees no CUDA device. Install its CUDA build into .venv, over the CPU one.")
        print(f"\nChecks on {torch.cuda.get_device_name(device)}", flush=True)
        tests = [sys.executable, "-m", "pytest", "-q", "tests/gpu/test_triton.py", "-k", "a_gpu"]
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
