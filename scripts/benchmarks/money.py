"""Risk in money: how long a night takes, what growing a backtest costs, and how often real books breach."""

import json
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import torchvol as tv
from benchmarks.harness import SHARED, Peers, in_new_process, row, timed

_STOCKS = SHARED / "sp500_452_stocks_close_2003_2007.csv"
_NIGHT = """
import re, sys
from torchvol.cli import main
assert main(sys.argv[1:]) == 0
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
_GJR = tv.GJR(dist="t", mean="zero")
CANDIDATES = {
    "DCC-t, GJR-t": (tv.DCC(_GJR, "t"), "model"),
    "  with empirical shocks": (tv.DCC(_GJR, "t"), "empirical"),
    "  with an estimated mean": (tv.DCC(tv.GJR(dist="t"), "t"), "model"),
    "DCC-t, GARCH-t": (tv.DCC(tv.GARCH(dist="t", mean="zero"), "t"), "model"),
    "CCC-t, GJR-t": (tv.CCC(_GJR, "t"), "model"),
    "Normal DCC, GARCH": (tv.DCC(tv.GARCH(mean="zero")), "model"),
}


def nightly(pool: Peers) -> None:
    """`torchvol risk` with a ledger and its report, in a new process; and a ten-year backtest grown by a day."""
    if _STOCKS.exists():
        _night_of_450()
    else:
        row("450 assets", "skipped: the file is not in ../shared/data")

    prices = tv.datasets.load("stocks")
    book = {"AAPL": 4e5, "AMD": 2e5, "JPM": 3e5, "BAC": -1e5, "KO": 2e5}
    figures = [tv.risk(prices, book, horizons=[10], levels=[0.025], seed=seed).table for seed in range(20)]
    shortfall, error = (np.array([table[name].item() for table in figures]) for name in ("es", "es_error"))
    spread = shortfall.std(ddof=1) / -shortfall.mean()
    stated = f"{spread:.2%} (stated: {error.mean() / -shortfall.mean():.2%})"
    row("ten-day 97.5% shortfall, deviation between seeds", stated, "1.5%", spread < 0.015)

    returns = tv.log_returns(prices.iloc[-3521:])
    positions = pd.Series(1e5, prices.columns)
    for title, model, options in (
        ("positions, refitted monthly", tv.DCC(_GJR, "t"), {"positions": positions, "refit_every": 21}),
        ("GARCH-t, refitted daily", tv.GARCH(dist="t"), {}),
        ("GARCH-t, refitted monthly", tv.GARCH(dist="t"), {"refit_every": 21}),
    ):
        run = partial(tv.backtest, model, window=1000, levels=[0.01], **options)
        earlier = run(returns.iloc[:-1])
        whole = timed(partial(run, returns), 2)[0]
        grown = timed(partial(earlier.update, returns), 5)[0]
        measured = f"{grown / whole:.1%} ({1e3 * grown:.0f} ms against {whole:.2f} s)"
        row(f"a day more: {title}", measured, "5%", grown < 0.05 * whole)


def _night_of_450() -> None:
    prices = tv.read(_STOCKS, "prices").iloc[:, :450]
    # The file has no dates, and a ledger needs some.
    prices.index = pd.bdate_range("2003-01-02", periods=len(prices), name="date")
    imports = min(in_new_process("-c", "import torch, pandas")[0] for _ in range(3))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pd.Series(1e5, prices.columns, name="Market Value").rename_axis("Ticker").to_csv(folder / "book.csv")
        arguments = ["risk", folder / "prices.csv", "--positions", folder / "book.csv", "--state", folder / "desk"]
        nights = []
        for last in range(len(prices) - 3, len(prices) + 1):
            prices.iloc[:last].to_csv(folder / "prices.csv")
            nights.append(in_new_process("-c", _NIGHT, *map(str, arguments), "--json"))
    # The first night may have to compile.
    seconds, printed = min(nights[1:])
    result, peak = printed.splitlines()
    assert len(json.loads(result)["risk"]) == 4
    measured = f"{seconds / imports:.1f}x the imports ({seconds:.1f} s against {imports:.1f} s)"
    row("a night of 450 assets", measured, "6x", seconds < 6 * imports)
    row("  peak memory", f"{int(peak) / 1e6:.2f} GB", "1.5 GB", int(peak) < 1.5e6)


def _books(assets: pd.Index) -> dict[str, pd.Series]:
    alternating = np.where(np.arange(len(assets)) % 2, -1e5, 1e5)
    return {"long": pd.Series(1e5, assets), "short": pd.Series(-1e5, assets), "hedged": pd.Series(alternating, assets)}


def _rates(returns: list[pd.DataFrame], window: int, model: tv.DCC | tv.CCC, shocks: str) -> str:
    """For each book, the breach rates of the 1% value at risk at 1 and 10 days. Then the mean one-day FZ loss."""
    cells = []
    losses = []
    for book in ("long", "short", "hedged"):
        breached: dict[int, list[pd.Series]] = {1: [], 10: []}
        for table in returns:
            options = {"positions": _books(table.columns)[book], "levels": [0.01], "shocks": shocks, "paths": 1000}
            for days, found in breached.items():
                result = tv.backtest(model, table, window, days, 100 // days, days, **options)
                found.append(result.breaches(days)["breached"])
                if days == 1:
                    losses.append(result.evaluate()["fz_0.01"].item())
        cells.append(f"{book} " + ", ".join(f"{pd.concat(found).mean():.2%}" for found in breached.values()))
    counts = " and ".join(f"{sum(map(len, found)):,}" for found in breached.values())
    return f"{'; '.join(cells)}; FZ {np.mean(losses):.3f} (of {counts})"


def breaches(pool: Peers) -> None:
    """Books of equal positions, refitted every 100 days. The ten-day figures are from every tenth day."""
    print("  The 20 example stocks from 1990, on windows of 1,000:")
    returns = tv.log_returns(tv.datasets.load("stocks"))
    for name, (model, shocks) in CANDIDATES.items():
        row(name, _rates([returns], 1000, model, shocks))
    if not _STOCKS.exists():
        return
    print("  Eight other sets of 20 stocks, 2003 to 2007, on windows of 500:")
    others = tv.log_returns(tv.read(_STOCKS, "prices")).drop(columns=returns.columns, errors="ignore")
    # These closes are not adjusted for splits.
    others = others.loc[:, others.abs().max() < 30]
    sets = np.random.default_rng(0).permutation(others.columns)[:160].reshape(8, 20)
    for name in list(CANDIDATES)[:2]:
        row(name, _rates([others[names] for names in sets], 500, *CANDIDATES[name]))
