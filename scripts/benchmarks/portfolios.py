"""DCC against multigarch. Both sides have normal GARCH margins with a constant mean."""

from functools import partial

import multigarch
import numpy as np
import pandas as pd

import torchvol as tv
from benchmarks import peers
from benchmarks.garch import stock_returns
from benchmarks.harness import SHARED, Peers, in_new_process, ratio_row, row, timed

_STOCKS = SHARED / "sp500_452_stocks_close_2003_2007.csv"
_MEMORY = f"""
import re, torchvol as tv
tv.DCC().fit(tv.log_returns(tv.read({str(_STOCKS)!r}, "prices"))).forecast(10, [0.01])
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def _one_factor(series: int) -> pd.DataFrame:
    params = {"mu": 0.0, "omega": 0.03, "alpha": 0.07, "beta": 0.9}
    paths = tv.GARCH().simulate(params, 1250, series + 1, seed=0)
    return paths.iloc[:, 1:].add(0.7 * paths[0], axis=0)


def portfolios(pool: Peers) -> None:
    """A fit to 452 stocks, its growth, and ten years of the 20 example stocks' equal-weight VaR, refitted monthly."""
    if _STOCKS.exists():
        returns = tv.log_returns(tv.read(_STOCKS, "prices"))
        ours = timed(partial(tv.DCC().fit, returns), 6)[0]
        peer = partial(multigarch.DCC, mean="constant", method="cl", low_memory=True)
        ratio_row("452 stocks against multigarch", ours, timed(lambda: peer().fit(returns.to_numpy()), 4)[0], 5)
        peak = int(in_new_process("-c", _MEMORY)[1]) / 1e6
        row("  peak memory, with a ten-day VaR", f"{peak:.2f} GB", "1 GB", peak < 1)
    else:
        row("452 stocks", "skipped: the file is not in ../shared/data")
    few, many = (timed(partial(tv.DCC().fit, _one_factor(series)))[0] for series in (300, 3000))
    row("3,000 simulated assets against 300", f"{many / few:.1f}x the time ({many:.2f} s)", "12x", many <= 12 * few)

    returns = stock_returns(3520)
    ours, result = timed(partial(tv.backtest, tv.DCC(), returns, 1000, refit_every=21, levels=[0.01]), 4)
    tasks = [[returns.to_numpy()[first : first + 1021]] for first in range(0, 2520, 21)]
    for method, title in (("auto", "its default"), ("cl", "its composite likelihood")):
        theirs, found = pool.run(partial(peers.month_of_multigarch, method=method), tasks, 2)
        ratio_row(f"the backtest against multigarch, {title}", ours / 120, theirs, 10)
    limits = (result.forecasts["var_0.01"].to_numpy(), np.concatenate(found))
    rates = [np.mean(result.forecasts["realized"].to_numpy() < limit) for limit in limits]
    row("  breaches of the 1% VaR, ours and theirs", "{:.2%} and {:.2%}".format(*rates))
