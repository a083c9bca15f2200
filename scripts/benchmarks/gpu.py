"""The CUDA path: what its kernels cost to compile and launch, which needs no GPU, and its timings, which do."""

import os
import subprocess
import sys
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch

import torchvol as tv
from benchmarks.harness import BUILD, Peers, in_release, row, timed
from tests import cubins
from tests.stand_in_device import A100, RTX_4090, T4, stand_in
from torchvol.api.catalog import from_name
from torchvol.backtesting.schedule import Schedule
from torchvol.cli.setup import size_of_backtest
from torchvol.engine.cuda.kernel import LONGEST_LAUNCH, CudaKernel
from torchvol.engine.program import Precision

_WITHOUT_SPILLS = ("garch-t", "gjr-t", "egarch")
_COMPILED = (*_WITHOUT_SPILLS, "egarch-t", "aparch-skewt", "figarch", "markov", "klaassen-t", "grs", "sv2")
_COMPILED += ("vasicek3", "cir3")
_MOST_INSTRUCTIONS_A_ROW = 65
# The last release that used Triton, and the Triton that came with its PyTorch.
_WITH_TRITON = "e62b001"
_TRITON = "triton==3.7.1"
# For that release. It prints the seconds to compile a model's float32 search for sm_80, once Triton is warmed up.
_TIME_TRITON = """
import sys
from benchmarks.gpu import Precision, _compiled, _launches_of_a_fit
launches = sorted(_launches_of_a_fit(sys.argv[1]), key=lambda programs: sum(program.size for program in programs))
_compiled(launches[0])
print(_compiled([programs for programs in launches if programs[0].precision is Precision.MIXED][-1])[0])
"""


def _example(takes: str) -> pd.DataFrame:
    return tv.log_returns(tv.datasets.load("stocks")) if takes == "returns" else tv.datasets.load(takes)


def _kernels_of_a_fit(name: str) -> list[CudaKernel]:
    """From the smallest to the largest."""
    model = from_name(name)
    with stand_in() as gpu:
        model.fit(_example(model.takes).iloc[-200:, : None if model.takes == "yields" else 1], starts=2, device="cuda")
    return sorted(gpu.kernels, key=lambda kernel: len(kernel.source))


def gpu_kernels(pool: Peers | None = None) -> None:
    """A fit's largest kernel of each precision, compiled for sm_89: seconds, registers, and bytes spilled."""
    for name in _COMPILED:
        largest = {kernel.programs[0].precision is Precision.DOUBLE: kernel for kernel in _kernels_of_a_fit(name)}
        for is_double, kernel in sorted(largest.items()):
            built = cubins.compiled(kernel, 89)
            tape = "with a tape" if "_tape[" in kernel.source else "no tape"
            what = f"{name}, float{64 if is_double else 32}, {tape if kernel.programs[1:] else 'one part of a search'}"
            measured = f"{built.seconds:4.1f} s  {built.registers:3}  {built.spilled:6,}"
            if name in _WITHOUT_SPILLS and not is_double:
                row(what, measured, "no spills", not built.spilled)
            else:
                row(what, measured)
            if name == "garch-t" and not is_double:
                count = cubins.instructions_a_row(built.cubin)
                most = _MOST_INSTRUCTIONS_A_ROW
                row("  its SASS instructions for a row", f"{count:.0f}", str(most), count <= most)


def gpu_compiling(pool: Peers | None = None) -> None:
    """Seconds to compile a float32 search for sm_80, against Triton in the release e62b001."""
    triton = BUILD / _TRITON.replace("==", "-")
    if not triton.exists():
        subprocess.run([sys.executable, "-m", "pip", "install", "--quiet", "--target", triton, _TRITON], check=True)
    for name in ("garch-t", "klaassen-t"):
        kernels = _kernels_of_a_fit(name)
        cubins.compiled(kernels[0], 80)
        ours = cubins.compiled(cubins.float32_search(kernels), 80).seconds
        theirs = float(in_release(_WITH_TRITON, "-c", _TIME_TRITON, name, packages=triton))
        row(name, f"{theirs / ours:.1f}x ({ours:.2f} s against {theirs:.1f} s)", "5x", theirs >= 5 * ours)


def gpu_counts(pool: Peers | None = None) -> None:
    """On a stand-in for an RTX 4090: launches, other operators, waits, and those waits that bound a launch."""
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
        bounding = sum(count for site, count in gpu.sites["waits"].items() if site.startswith("engine/cuda"))
        counts = [len(gpu.launches), gpu.count("operators"), gpu.count("waits"), bounding]
        what = f"{name}, {len(fits):,} windows"
        measured = "  ".join(f"{count:5,}" for count in counts)
        if name == "garch-t":
            is_met = counts[0] <= 25 and counts[1] <= 200 and counts[2] - bounding <= 10
            row(what, measured, "25, 200, and 10 other waits", is_met)
        else:
            row(what, measured)


def gpu_launches(pool: Peers | None = None) -> None:
    """The longest launch on a T4, an A100 and an RTX 4090, in seconds as estimated from its rows and evaluations."""
    returns = _example("returns")
    long_series = tv.GARCH().simulate({"mu": 0, "omega": 0.05, "alpha": 0.1, "beta": 0.85}, 100_000, seed=0)
    for what, job in {
        "garch-t, one fit of 100,000 rows": lambda: tv.GARCH(dist="t").fit(long_series, device="cuda"),
        "garch-t, 40,000 windows": lambda: tv.backtest(tv.GARCH(dist="t"), returns[-3000:], 1000, device="cuda"),
        "klaassen-t, 4 fits of 8,000 rows": lambda: from_name("klaassen-t:regularize=true").fit(
            returns.iloc[-8000:, :4], device="cuda"
        ),
    }.items():
        longest = []
        for card in (T4, A100, RTX_4090):
            with stand_in(cards=(card,)) as gpu:
                job()
            longest.append(max(launch.seconds for launch in gpu.launches))
        measured = "  ".join(f"{seconds:.2f}" for seconds in longest)
        row(what, measured, f"{LONGEST_LAUNCH} s", max(longest) <= LONGEST_LAUNCH)


def gpu_choice(pool: Peers | None = None) -> None:
    """The command line's estimates over the measured times, of the CPU's work and of compiling.

    Its rates were chosen on garch, garch-t, egarch, markov and the regularized klaassen-t, with 200 windows a stock.
    """
    returns = _example("returns").iloc[-1500:]
    for name in ("gjr-t", "egarch-t", "aparch-skewt", "beta-t-egarch", "component", "figarch", "haas", "sv"):
        model = from_name(name)
        size = size_of_backtest(model, returns, None, Schedule(1000))
        on_the_cpu = timed(lambda model=model: tv.backtest(model, returns, 1000), 2)[0]
        with stand_in() as gpu:
            tv.backtest(model, returns.iloc[-230:, :2], 200, device="cuda")
        compiling = sum(cubins.compiled(kernel, 89).seconds for kernel in gpu.kernels)
        of_work = size.core_seconds / torch.get_num_threads() / on_the_cpu
        row(
            name,
            f"{of_work:.2f} of {on_the_cpu:5.2f} s;  {size.compiling_seconds / compiling:.2f} of {compiling:4.1f} s",
        )


def check_and_time(device: str) -> None:
    """Everything that a report on a new GPU needs."""
    if torch.device(device).type == "cuda":
        if not torch.cuda.is_available():
            sys.exit("PyTorch sees no CUDA device. Install its CUDA build into .venv, over the CPU one.")
        print(f"\nChecks on {torch.cuda.get_device_name(device)}", flush=True)
        tests = [sys.executable, "-m", "pytest", "-q", "tests/gpu/test_real_gpu.py"]
        passed = subprocess.run(tests, env=os.environ | {"TORCHVOL_TEST_DEVICE": device}, check=False).returncode == 0
        row("the tests that need a GPU", "passed" if passed else "FAILED: the timings below mean little")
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
