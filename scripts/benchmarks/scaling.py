"""How time and memory grow."""

import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import torch

import torchvol as tv
from benchmarks import peers
from benchmarks.garch import MODELS, stock_returns
from benchmarks.harness import CORES, Peers, in_new_process, row, timed
from torchvol.engine.cpu import driver

# The kernel's own high-water mark. getrusage would include the parent's from before the fork.
PEAK = "print(next(int(line.split()[1]) for line in open('/proc/self/status') if line.startswith('VmHWM')) / 2**20)"


def peak_gigabytes(code: str) -> float:
    return float(in_new_process("-c", f"import numpy as np, torchvol as tv\n{code}\n{PEAK}")[1].split()[-1])


def growth(pool: Peers) -> None:
    """The 10,000-window GARCH-t job on one core, ten times as wide, and ten times as long."""
    model, returns = MODELS["garch-t"], stock_returns(1500)
    job, inside, launch = partial(tv.backtest, model, returns, 1000), [], driver.run_on_threads
    seconds = timed(job, 6)[0]
    with mock.patch.object(
        driver, "run_on_threads", lambda *given: inside.append(timed(partial(launch, *given), 1)[0])
    ):
        whole = timed(lambda: [job() for _ in range(5)], 1)[0]
    row("share of the wall time inside kernels", f"{sum(inside) / whole:.0%}", "90%", sum(inside) / whole >= 0.9)
    torch.set_num_threads(1)
    alone = timed(job, 6)[0]
    torch.set_num_threads(CORES)
    row(f"{CORES} cores against one", f"{alone / seconds:.2f}x", "1.8x", alone / seconds >= 1.8)

    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as rival:
        try:
            crowded = statistics.median(timed(job, 1)[0] for _ in range(9))
            torch.set_num_threads(1)
            modest = statistics.median(timed(job, 1)[0] for _ in range(9))
        finally:
            torch.set_num_threads(CORES)
            rival.kill()
    measured = f"{crowded / modest:.2f}x the time of one thread"
    row(f"{CORES} threads beside a busy process", measured, "1.2x", crowded <= 1.2 * modest)

    spin = partial(peers.spin, steps=5_000_000)
    together, apart = (pool.run(spin, [None] * tasks, 3)[0] for tasks in (CORES, 1))
    row("  the same for independent processes, as a ceiling", f"{apart / together:.2f}x")

    wide = timed(partial(tv.backtest, model, np.tile(returns, 10), 1000), 2)[0]
    row("ten times the windows", f"{wide / seconds:.1f}x the time", "11x", wide <= 11 * seconds)
    long = model.simulate({"omega": 0.05, "alpha": 0.08, "beta": 0.9, "nu": 6.0}, 10_500, 20, seed=0)
    short, longer = (
        timed(partial(tv.backtest, model, long.iloc[: window + 500], window), 2)[0] for window in (1000, 10_000)
    )
    row("ten times the length (simulated)", f"{longer / short:.1f}x the time", "11x", longer <= 11 * short)
    peak = peak_gigabytes(
        "tv.backtest(tv.GARCH(dist='t'), tv.log_returns(tv.datasets.load('stocks').iloc[-6001:]), 1000)"
    )
    row("peak memory of 100,000 windows", f"{peak:.2f} GB", "0.7 GB", peak < 0.7)


def evaluation(pool: Peers) -> None:
    """A million forecast rows: two models, 20 stocks, 2,500 origins, ten horizons."""
    models = {"garch": tv.GARCH(dist="t"), "gjr": tv.GJR(dist="t")}
    making, result = timed(partial(tv.backtest, models, stock_returns(3505), 1000, horizon=10), 1)
    judging = timed(result.evaluate, 2)[0]
    measured = f"{judging / making:.0%} of making them ({judging:.2f} s against {making:.1f} s)"
    row(f"evaluating {len(result.forecasts):,} rows", measured, "25%", judging < making / 4)


def reading(pool: Peers) -> None:
    """A wide CSV file of prices, at a tenth of the size and then 5,000 stocks by 10,000 days."""
    prices = np.random.default_rng(0).uniform(10, 500, (100, 5000))
    dates = pd.bdate_range("1980-01-01", periods=10_000).strftime("%Y-%m-%d")
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
        for stocks in (500, 5000):
            lines = [",".join(f"{price:.2f}" for price in day[:stocks]) for day in prices]
            file.seek(0)
            file.write(",".join(["date", *(f"S{number}" for number in range(stocks))]) + "\n")
            file.writelines(f"{date},{lines[day % 100]}\n" for day, date in enumerate(dates))
            file.flush()
            began = time.perf_counter()
            peak = peak_gigabytes(f"tv.read({file.name!r}, 'prices')")
            row(
                f"{stocks:,} stocks ({file.tell() / 1e6:.0f} MB)",
                f"{time.perf_counter() - began:.1f} s and {peak:.2f} GB, whole process",
            )
