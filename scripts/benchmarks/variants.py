"""The models whose only peer is arch. Both sides have a constant mean and arch's start-up."""

from functools import partial

import numpy as np

import torchvol as tv
from benchmarks import peers
from benchmarks.garch import first_windows, shortfall_row, stock_returns
from benchmarks.harness import Peers, ratio_row, timed

_JOBS = {
    "in-mean": (tv.GARCH(in_mean="vol", startup="backcast"), 500, 200),
    "figarch": (tv.FIGARCH(startup="backcast"), 250, 20),
    "har": (tv.HAR(), 500, 50),
}


def variants(pool: Peers) -> None:
    """20 stocks with daily windows of 1,000, of which arch does the first 10. HAR is of (r² + its mean of 5) / 2."""
    for family, (model, count, target) in _JOBS.items():
        returns = stock_returns(1000 + count)
        realized = (returns**2 + (returns**2).rolling(5, min_periods=1).mean()) / 2 + 1e-4 if family == "har" else None
        seconds, result = timed(partial(tv.backtest, model, returns, 1000, realized=realized), 2 if count < 500 else 5)
        tasks = first_windows(returns if realized is None else realized, 1000, 10)
        ways = {way: partial(peers.fit_arch_variant, family=family, warm=way == "warm") for way in ("warm", "cold")}
        way, theirs, fits = pool.run_best(ways, tasks, [task[:5] for task in tasks[:2]])
        ratio_row(f"{family} against arch ({way})", seconds / (20 * count), theirs, target)
        ours = result.fits["loglik"].to_numpy().reshape(20, count)[:, :10].ravel()
        shortfall_row("arch", ours, np.array([fit[0] for fit in fits]), 0.99)
