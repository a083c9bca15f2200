"""The calls that wrote the folders in format_1_studies, and their made-up data. Never write those folders again."""

import numpy as np
import pandas as pd

import torchvol as tv
from torchvol.cli import main

STUDY = """
title = "A saved study"
seed = 3

[data]
file = "returns.csv"
input = "returns"

[models]
garch = "garch"
gjr = "gjr"
dcc = "dcc"
sv = "sv"

[fit]
models = ["garch", "gjr", "dcc"]
horizon = 2
levels = [0.05]

[sample]
models = ["sv"]
draws = 8
burn = 4
thin = 1
chains = 2

[[backtest]]
name = "rolling"
models = ["garch", "gjr"]
window = 150
refit_every = 4
levels = [0.05]
"""
BOOK = {"a": 1000.0, "b": -400.0, "c": 250.0}
AMENDED_BOOK = BOOK | {"b": -900.0}


def prices():
    """Of three assets over 161 days. They are whole cents from integer arithmetic, so every machine gets the same."""
    day = np.arange(161)[:, None]
    own = (day**2 * [7, 11, 13] + day**3 * [1, 2, 3]) % 101 - 50
    common = (day**2 * 5 + day**3) % 67 - 33
    cents = 10_000 + ((own + common) * (1 + day // 25 % 2 * 2)).cumsum(0)
    return pd.DataFrame(cents / 100, pd.bdate_range("2024-01-01", periods=161), ["a", "b", "c"])


def returns():
    return tv.log_returns(prices()).round(6)


def run_study(folder, out):
    """The study's own files are written into `folder`. Gives the exit status."""
    returns().to_csv(folder / "returns.csv", index_label="date")
    (folder / "study.toml").write_text(STUDY, "utf-8")
    return main(["run", str(folder / "study.toml"), "--out", str(out)])


def simulated_risk(out=None):
    models = {"garch": tv.GARCH(dist="t"), "gjr": tv.GJR(dist="t")}
    return tv.backtest(models, returns(), 150, refit_every=4, horizon=3, levels=[0.05], paths=400, seed=7, out=out)


def simulated_risk_in_money(out=None):
    models = {"ccc": tv.CCC(), "dcc": tv.DCC()}
    options = {"refit_every": 4, "horizon": 3, "levels": [0.05], "paths": 400, "seed": 7}
    return tv.backtest(models, returns(), 150, positions=BOOK, out=out, **options)


def night(ledger, days_ago, book, **options):
    seen = prices().iloc[: 161 - days_ago]
    return tv.risk(seen, book, state=ledger, horizons=[1, 2], levels=[0.05], paths=800, window=150, **options)
