"""Timing, a pool that gives a peer every core, and the rows of the printed table."""

import io
import multiprocessing
import os
import subprocess
import sys
import tarfile
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

CORES = os.cpu_count() or 1
ROOT = Path(__file__).parents[2]
BUILD = ROOT / "build"
SHARED = ROOT.parent / "shared" / "data"


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The shortest of several runs, which leaves out compilation and other noise, and the result."""
    best, result = float("inf"), None
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - began)
    return best, result


def row(what: str, measured: str, target: str = "", met: bool | None = None) -> None:
    verdict = "" if met is None else f"  [target {target}: {'met' if met else 'MISSED'}]"
    print(f"  {what:<54} {measured}{verdict}", flush=True)


def ratio_row(what: str, ours: float, theirs: float, target: float) -> None:
    """Times are seconds for one fit."""
    row(
        what,
        f"{theirs / ours:,.1f}x ({1e3 * ours:.3g} ms against {1e3 * theirs:.3g} ms)",
        f"{target:g}x",
        theirs / ours >= target,
    )


def _prepare_worker() -> None:
    import benchmarks.peers  # noqa: F401

    warnings.simplefilter("ignore")


class Peers:
    """One single-threaded process for each core, started and warmed before anything is timed."""

    def __init__(self) -> None:
        with mock.patch.dict(os.environ, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1"):
            self._pool = ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn"), _prepare_worker)
            list(self._pool.map(time.sleep, [0.5] * CORES))

    def run(self, function: Callable[[Any], list], tasks: Sequence[Any], repeats: int = 1) -> tuple[float, list]:
        """Wall seconds for each fit, and all the fits in order. A task gives a list of fits."""
        seconds, fits = timed(lambda: [fit for part in self._pool.map(function, tasks) for fit in part], repeats)
        return seconds / len(fits), fits

    def run_best(
        self, ways: dict[str, Callable[[Any], list]], tasks: Sequence[Any], trial: Sequence[Any]
    ) -> tuple[str, float, list]:
        """Try each of a peer's documented ways on a few tasks, and time the two fastest on all, twice."""
        in_trial = {way: self.run(ways[way], trial, 2)[0] for way in ways}
        close = sorted((way for way in ways if in_trial[way] < 1.5 * min(in_trial.values())), key=in_trial.get)
        timings = [(way, *self.run(ways[way], tasks, 2)) for way in close[:2]]
        return min(timings, key=lambda timing: timing[1])


def in_new_process(*arguments: str, **environment: str) -> tuple[float, str]:
    """Wall seconds and output of the Python interpreter run with these arguments."""
    command = [sys.executable, "-W", "ignore", *arguments]
    return timed(
        lambda: (
            subprocess.run(command, check=True, capture_output=True, text=True, env=os.environ | environment).stdout
        ),
        1,
    )


def in_release(commit: str, *arguments: str, packages: Path | None = None) -> str:
    """The output of Python with an earlier commit of this clone in place of today's, and any further `packages`."""
    folder = BUILD / "releases" / commit
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    path = os.pathsep.join(str(place) for place in (folder, folder / "scripts", packages) if place)
    # -P keeps the working folder, with today's code, off the path.
    return in_new_process("-P", *arguments, PYTHONPATH=path)[1]
