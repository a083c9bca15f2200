"""The models whose only peer is arch. Both sides have a constant mean and arch's start-up."""

from functools import partial

import numpy as np

import torchvol as tv
from benchmarks import peers
from benchmarks.garch import first_windows, shortfall_row, stock_returns
from benchmarks.harness import Peers, ratio_row, timed

_JOBS = {
    "in-mean": (tv.GARCH(in_mean="vol", startup="backcast"), 200),
    "figarch": (tv.FIGARCH(startup="backcast"), 20),
    "har": (tv.HAR(), 50),
}


def variants(pool: Peers) -> None:
    """20 stocks with 500 daily windows of 1,000, of which arch does the first 10. HAR is of smoothed squares."""
    for family, (model, target) in _JOBS.items():
        returns = stock_returns(1500)
        realized = (returns**2 + (returns**2).rolling(5, min_periods=1).mean()) / 2 + 1e-4 if family == "har" else None
        seconds, result = timed(partial(tv.backtest, model, returns, 1000, realized=realized))
        tasks = first_windows(returns if realized is None else realized, 1000, 10)
        ways = {way: partial(peers.fit_arch_variant, family=family, warm=way == "warm") for way in ("warm", "cold")}
        way, theirs, fits = pool.run_best(ways, tasks, [task[:5] for task in tasks[:2]])
        ratio_row(f"{family} against arch ({way})", seconds / 1e4, theirs, target)
        ours = result.fits["loglik"].to_numpy().reshape(20, 500)[:, :10].ravel()
        shortfall_row("arch", ours, np.array([fit[0] for fit in fits]), 0.99)
