"""The GARCH family against scivol, multigarch and arch. All have a zero mean, since scivol's warm starts need one."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchvol as tv
from benchmarks import peers
from benchmarks.harness import SHARED, Peers, in_new_process, ratio_row, row, timed

MODELS = {
    "garch-t": tv.GARCH(dist="t", mean="zero"),
    "gjr-t": tv.GJR(dist="t", mean="zero"),
    "egarch": tv.EGARCH(mean="zero"),
}
_TARGETS = {"garch-t": 160, "gjr-t": 140, "egarch": 55}


def stock_returns(days: int) -> pd.DataFrame:
    return tv.log_returns(tv.datasets.load("stocks").iloc[-days - 1 :])


def first_windows(returns: pd.DataFrame, window: int, count: int) -> list[list[np.ndarray]]:
    return [[series[start : start + window] for start in range(count)] for series in returns.to_numpy().T.copy()]


def shortfall_row(peer: str, ours: np.ndarray, theirs: np.ndarray, target: float = 0.999) -> None:
    gap = np.nan_to_num(theirs - ours, nan=-np.inf)
    share = float(np.mean(gap <= 0.01))
    measured = f"{share:.2%} of {len(gap):,}; worst {max(gap.max(), 0):.2g} lower, {np.sum(gap < -0.01)} higher"
    row(f"  optimum within 0.01 of {peer}, or higher", measured, f"{target:.1%}", share >= target)


def _fast_peers(family: str, warm: bool) -> dict[str, partial]:
    """scivol's ways, and multigarch, which has no EGARCH."""
    options = {"default": {}, "log_mode": {"log_mode": True}, "direct": {"log_mode": False}}
    # Its trust solver is the fastest for GARCH, and hundreds of times slower for the others.
    options |= {"trust": {"solver": "trust"}} if family == "garch-t" and warm else {}
    ways = {
        f"scivol, {name}": partial(peers.fit_scivol, family=family, warm=warm, **how) for name, how in options.items()
    }
    return ways | ({} if family == "egarch" else {"multigarch": partial(peers.fit_multigarch, family=family)})


def _scored(model: tv.VolatilityModel, tasks: list[list[np.ndarray]], fits: list) -> np.ndarray:
    """These peers start their recursions differently, so their estimates are scored by our likelihood."""
    windows = np.column_stack([window for task in tasks for window in task])
    return model.loglik(torch.tensor(np.array([params for _, params in fits])), torch.tensor(windows)).numpy()


def rolling(pool: Peers) -> None:
    """20 stocks with 500 daily windows of 1,000. The fast peers do the first 50 of each, and arch the first 20."""
    returns = stock_returns(1500)
    for family, model in MODELS.items():
        seconds, result = timed(partial(tv.backtest, model, returns, 1000), 6)
        ours, tasks = result.fits["loglik"].to_numpy().reshape(20, 500), first_windows(returns, 1000, 50)
        way, theirs, fits = pool.run_best(_fast_peers(family, True), tasks, [task[:6] for task in tasks])
        ratio_row(f"{family} against {way}", seconds / 1e4, theirs, _TARGETS[family])
        shortfall_row("that peer", ours[:, :50].ravel(), _scored(model, tasks, fits))
        if family == "garch-t":
            tasks, ways = (
                first_windows(returns, 1000, 20),
                {way: partial(peers.fit_arch, warm=way == "warm") for way in ("warm", "cold")},
            )
            way, theirs, fits = pool.run_best(ways, tasks, [task[:10] for task in tasks[:2]])
            ratio_row(f"{family} against arch ({way})", seconds / 1e4, theirs, 300)
            like_arch = tv.backtest(tv.GARCH(dist="t", mean="zero", startup="backcast"), returns, 1000).fits["loglik"]
            shortfall_row(
                "arch", like_arch.to_numpy().reshape(20, 500)[:, :20].ravel(), np.array([fit[0] for fit in fits])
            )


def single(pool: Peers) -> None:
    """GARCH-t once on each of many stocks, and on one series at a time."""
    returns = stock_returns(1000)
    series, in_process = list(returns.to_numpy().T.copy()), _fast_peers("garch-t", False)
    ours = timed(lambda: [MODELS["garch-t"].fit(values) for values in series], 8)[0] / 20
    theirs = {way: timed(partial(fit, series), 8)[0] / 20 for way, fit in in_process.items()}
    ratio_row(f"one series of 1,000 against {min(theirs, key=theirs.get)}", ours, min(theirs.values()), 1.2)
    ratio_row("one series of 1,000 against arch", ours, timed(partial(peers.fit_arch, series, False))[0] / 20, 1)
    if not (path := SHARED / "sp500_452_stocks_close_2003_2007.csv").exists():
        row("452 stocks", "skipped: the file is not in ../shared/data")
        return
    returns = tv.log_returns(tv.read(path, "prices"))
    seconds, fit = timed(partial(MODELS["garch-t"].fit, returns), 5)
    tasks = [list(group) for group in np.array_split(returns.to_numpy().T.copy(), 16)]
    way, theirs, fits = pool.run_best(in_process, tasks, tasks[:2])
    ratio_row(f"452 stocks against {way}", seconds / 452, theirs, 16)
    shortfall_row("that peer", fit.loglik.to_numpy(), _scored(MODELS["garch-t"], tasks, fits), 0.99)


def risk(pool: Peers) -> None:
    """Ten-day VaR from 10,000 paths at 1,000 origins, fits included. arch simulates 100, from given parameters."""
    returns = stock_returns(1050)
    seconds, result = timed(partial(tv.backtest, MODELS["garch-t"], returns, 1000, horizon=10, levels=[0.01]))
    params = result.fits[MODELS["garch-t"].param_names].median().to_numpy()
    theirs = pool.run(partial(peers.simulate_arch, params=params, level=0.01), first_windows(returns, 1000, 5), 3)[0]
    ratio_row("for each origin, against arch", seconds / 1000, theirs, 35)


def demo(pool: Peers) -> None:
    """The command of scripts/demo, as a whole process with its kernels compiled already."""
    script = (Path(__file__).parents[1] / "demo").read_text("utf-8").replace("\\\n", " ")
    command = script[script.index("backtest example") : script.index("--out")].split()
    with tempfile.TemporaryDirectory() as folder:
        runs = [in_new_process("-m", "torchvol", *command, "--out", f"{folder}/{run}") for run in range(3)]
    seconds, printed = min(runs)
    imports = min(in_new_process("-c", "import torch, pandas")[0] for _ in range(3))
    measured = f"{seconds / imports:.1f}x ({seconds:.1f} s against {imports:.1f} s)"
    row("against importing torch and pandas", measured, "3.5x", seconds <= 3.5 * imports)
    row("  of which", printed.splitlines()[-2])


def studies(pool: Peers) -> None:
    """Each config on the example data, as a whole process with its report. The kernels are compiled already."""
    with tempfile.TemporaryDirectory() as folder:
        for config in sorted((Path(__file__).parents[2] / "configs").glob("*.toml")):
            command = ("-m", "torchvol", "run", str(config), "--out")
            seconds = min(in_new_process(*command, f"{folder}/{config.stem}{run}")[0] for run in range(2))
            row(config.stem, f"{seconds:.1f} s")


def start_up(pool: Peers) -> None:
    """What a new process pays before its first result."""
    with tempfile.TemporaryDirectory() as folder:
        tv.datasets.load("stocks")[["KO"]].iloc[-1000:].to_csv(f"{folder}/one.csv")
        command = ("-m", "torchvol", "fit", f"{folder}/one.csv", "--model", "garch-t")
        first = in_new_process(*command, TORCHVOL_CACHE=folder)[0]
        pairs = [
            (in_new_process(*command, TORCHVOL_CACHE=folder)[0], in_new_process("-c", "import torch, pandas")[0])
            for _ in range(3)
        ]
    second, imports = map(min, zip(*pairs, strict=True))
    row("compiling the kernels of a fit and its errors", f"{first - second:.1f} s, once for each machine")
    row(
        "`torchvol fit`, second run, against the imports",
        f"{second / imports:.2f}x ({second:.1f} s against {imports:.1f} s)",
        "1.5x",
        second <= 1.5 * imports,
    )
