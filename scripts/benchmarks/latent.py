"""Models with hidden states, against statsmodels and arch."""

from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

import torchvol as tv
from benchmarks import peers
from benchmarks.garch import first_windows, shortfall_row, stock_returns
from benchmarks.harness import CORES, SHARED, Peers, ratio_row, row, timed
from benchmarks.scaling import peak_gigabytes
from torchvol.engine.cpu import driver

# 2.5 times the ratio of release 328291b.
_WEEKLY_TARGET = 14


def markov(pool: Peers) -> None:
    """10,000 rolling MarkovSwitching fits of 1,000. statsmodels does the first 25 windows of 8 stocks."""
    returns = stock_returns(1500)
    seconds, result = timed(partial(tv.backtest, tv.MarkovSwitching(), returns, 1000))
    tasks, ways = (
        first_windows(returns.iloc[:, :8], 1000, 25),
        {way: partial(peers.fit_markov, warm=way == "warm") for way in ("warm", "cold")},
    )
    way, theirs, fits = pool.run_best(ways, tasks, [task[:5] for task in tasks[:2]])
    ratio_row(f"against MarkovRegression ({way})", seconds / 1e4, theirs, 200)
    shortfall_row(
        "statsmodels",
        result.fits["loglik"].to_numpy().reshape(20, 500)[:8, :25].ravel(),
        np.array([fit[0] for fit in fits]),
        0.99,
    )


def _long_series() -> tuple[str, pd.Series]:
    if (path := SHARED / "nikkei225_daily.csv").exists():
        return "Nikkei", tv.log_returns(tv.read(path)["close"]).loc[:"2006-09-29"].iloc[-6601:]
    return "JPM", stock_returns(6601)["JPM"]


def msgarch(pool: Peers) -> None:
    """2,601 daily refits on 4,000 points. arch fits GARCH-t to 100 of the windows; 50 get ten times the starts."""
    name, series = _long_series()
    values = series.to_numpy()
    tasks = [[values[start : start + 4000] for start in range(first, first + 10)] for first in range(0, 2600, 260)]
    ways = {way: partial(peers.fit_arch, warm=way == "warm", mean="Constant") for way in ("warm", "cold")}
    way, theirs, _ = pool.run_best(ways, tasks, tasks[:2])
    sampled = np.arange(40, 2601, 52)
    for kind, regularize in (("gray", False), ("klaassen", False), ("haas", False), ("klaassen", True)):
        model = tv.MSGARCH(kind, dist="t", regularize=regularize)
        tv.backtest(model, series.iloc[:4010], 4000)
        seconds, result = timed(partial(tv.backtest, model, series, 4000), 2)
        what = f"{'regularized ' * regularize}{kind}-t on {name}, against arch ({way})"
        ratio_row(what, seconds / 2601, theirs, 14 if kind == "klaassen" else 6)
        thorough = model.fit(
            np.column_stack([values[start : start + 4000] for start in sampled]), starts=10 * model.default_starts
        )
        gap = thorough.loglik.to_numpy() - result.fits["loglik"].to_numpy()[sampled]
        # Under a prior the best optimum need not have the highest likelihood.
        gap = np.abs(gap) if regularize else gap
        row(
            "  within 0.1 of ten times the starts",
            f"{np.mean(gap < 0.1):.0%} of 50; worst {gap.max():.2g}",
            "98%",
            np.mean(gap < 0.1) >= 0.98,
        )
    _weekly_refits(pool)
    launches, launch = [], driver.run_on_threads
    with mock.patch.object(
        driver, "run_on_threads", lambda *given: launches.append(timed(partial(launch, *given), 1)[0])
    ):
        tv.backtest(tv.MSGARCH(dist="t"), series.iloc[:5000], 4000)
    row("longest kernel call, which a Ctrl-C waits for", f"{max(launches):.2f} s", "1 s", max(launches) < 1)
    peak = peak_gigabytes(
        "tv.backtest(tv.MSGARCH(dist='t'), tv.log_returns(tv.datasets.load('stocks')['JPM'].iloc[-6602:]), 4000)"
    )
    row("peak memory of such a job (JPM)", f"{peak:.2f} GB", "2 GB", peak < 2)


def _weekly_refits(pool: Peers) -> None:
    """The demo's slowest job. arch fits GARCH-t to ten of the windows of each stock."""
    returns = stock_returns(1510)
    model = tv.MSGARCH(dist="t", regularize=True)
    seconds, result = timed(partial(tv.backtest, model, returns, 1000, refit_every=5))
    tasks = [windows[::5] for windows in first_windows(returns, 1000, 50)]
    theirs = pool.run(partial(peers.fit_arch, warm=True, mean="Constant"), tasks, 3)[0]
    what = "regularized klaassen-t, 1,000 rows, every 5, against arch"
    ratio_row(what, seconds / len(result.fits), theirs, _WEEKLY_TARGET)


def vasicek(pool: Peers) -> None:
    """291 rolling two-factor fits of 240 months and 10 maturities. statsmodels does two runs of 12 windows."""
    yields, firsts = tv.datasets.load("yields"), (60, 270)
    seconds, result = timed(partial(tv.backtest, tv.Vasicek(2), yields, 240), 4)
    tasks = [[yields.to_numpy()[start : start + 240] for start in range(first, first + 12)] for first in firsts]
    fit = partial(peers.fit_vasicek, maturities=yields.columns.to_numpy(), warm=True)
    ways = {"univariate": partial(fit, univariate=True), "conventional": partial(fit, univariate=False)}
    way, theirs, fits = pool.run_best(ways, tasks, [task[:1] for task in tasks])
    ratio_row(f"against an MLEModel (warm, {way})", seconds / len(result.fits), theirs, 100)
    ours = np.concatenate([result.fits["loglik"].to_numpy()[first : first + 12] for first in firsts])
    shortfall_row("statsmodels", ours, np.array([fit[0] for fit in fits]), 0.99)


def sampler(pool: Peers) -> None:
    """64 chains of 2,000 points, against one path draw of statsmodels' CFA simulation smoother."""
    data = tv.SV().simulate({"log_var": 0.0, "phi": 0.97, "sigma": 0.2}, 2000, 16, seed=1)
    theirs = pool.run(partial(peers.draw_paths, draws=1000), [np.log(data[0].to_numpy() ** 2)] * CORES, 3)[0]
    for regimes in (1, 2):
        tv.SV(regimes).sample(data, 4, 0, seed=1)
        seconds, posterior = timed(partial(tv.SV(regimes).sample, data, 120, 400, seed=1), 3 if regimes == 1 else 1)
        if regimes == 1:
            ratio_row("a whole sweep, for each chain", seconds / 1000 / 64, theirs, 6)
        else:
            row("the same with two regimes", f"{theirs / (seconds / 1000 / 64):.1f}x ({seconds / 64:.3g} ms)")
        row("  effective draws of sigma a second, burn-in included", f"{posterior.ess['sigma'].sum() / seconds:,.0f}")
    one = stock_returns(2500)["JPM"]
    seconds, posterior = timed(partial(tv.SV().sample, one, seed=1), 1)
    row(
        "one series of 2,500 with the defaults: the same",
        f"{posterior.ess['sigma'].sum() / seconds:,.0f} ({seconds:.1f} s)",
    )
