"""The parametric bootstrap: its speed, its size and its coverage."""

from functools import partial

import numpy as np
import pandas as pd

import torchvol as tv
from benchmarks import peers
from benchmarks.harness import Peers, ratio_row, row, timed

_TRUE = pd.Series({"mu": 0.05, "omega": 0.05, "alpha": 0.1, "beta": 0.85})


def _regime_fits(series: int, rows: int) -> list[tv.Fit]:
    returns = np.random.default_rng(0).standard_normal((rows, series))
    return [model.fit(returns) for model in (tv.Constant(), tv.MarkovSwitching())]


def bootstrap(pool: Peers) -> None:
    """999 draws of the test of one regime against two, on 1,000 rows. statsmodels fits 40 draws, from one start."""
    fits = _regime_fits(1, 1000)
    seconds, result = timed(partial(tv.likelihood_ratio, *fits, bootstrap=999))
    draws = np.random.default_rng(1).standard_normal((8, 5, 1000))
    theirs, found = pool.run(partial(peers.fit_markov, warm=False), [list(part) for part in draws])
    ratio_row("against a loop over MarkovRegression", seconds / 999, theirs, 60)
    row("  draws that failed", f"{result['failed'].item()} of 999")
    gap = tv.MarkovSwitching().fit(draws.reshape(40, -1).T).loglik - [fit[0] for fit in found]
    row("  our optimum is higher by over 0.1; lower", f"{(gap > 0.1).mean():.0%}; {(gap < -0.1).mean():.0%}")


def bootstrap_size(pool: Peers) -> None:
    """200 series each: the regime test with 39 draws on 500 rows, and GARCH's 90% intervals with 199 on 2,000."""
    tests = tv.likelihood_ratio(*_regime_fits(200, 500), bootstrap=39)
    failed = tests["failed"].sum() / (tests["draws"] + tests["failed"]).sum()
    rate = (tests["p_value"].dropna() <= 0.05).mean()
    row("one regime rejected at 5%", f"{rate:.1%} of {tests['p_value'].count()}; {failed:.1%} of the draws failed")
    covered = []
    for seed in range(4):
        fit = tv.GARCH().fit(tv.GARCH().simulate(_TRUE, 2000, 50, seed))
        draws = fit.bootstrap(199, seed).params.groupby(level="series")
        covered.append((draws.quantile(0.05) < _TRUE) & (draws.quantile(0.95) > _TRUE))
    row("90% intervals cover", ", ".join(f"{name} {rate:.1%}" for name, rate in pd.concat(covered).mean().items()))
