"""Any model through real windows that are short, long, stale or crashing: a sane forecast, or a reason for none.

The tests run a few windows of each kind, and `scripts/benchmark soak` many.
"""

import functools
import warnings

import numpy as np
import pandas as pd

import torchvol as tv
from tests.support import beside, nudged

KINDS = ("short", "long", "stale", "crashing")
REFIT_EVERY = 8
_SLACK = 1e-7


def _between(low, values, high=np.inf):
    inside = (values >= low - _SLACK) & (values <= high + _SLACK)
    return inside.all(axis=1) if inside.ndim > 1 else inside


def _group(p, name):
    return p.filter(regex=rf"^{name}(_\d+)?$")


def _linear(p):
    alpha, gamma, beta = (p.get(name, 0 * p["omega"]) for name in ("alpha", "gamma", "beta"))
    return (p["omega"] > 0) & _between(0, alpha) & _between(0, alpha + gamma) & _between(0, beta)


def _stationary(p):
    return _linear(p) & _between(0, p.get("alpha", 0) + p.get("gamma", 0) / 2 + p.get("beta", 0 * p["omega"]), 1)


def _has_no_negative_weight(p):
    delta = weight = -1.0
    is_sound = _between(0, p[["phi", "d", "beta"]], 1)
    for lag in range(1, 1001):
        following = delta * (lag - 1 - p["d"].to_numpy()) / lag
        weight = p["beta"].to_numpy() * weight + following - p["phi"].to_numpy() * delta
        delta = following
        is_sound &= weight > -_SLACK
    return is_sound


def _regimes(p):
    signs = p.filter(regex=r"^(omega|sigma|alpha|beta)_\d$")
    return _between(0, signs) & _between(0, p.filter(regex=r"^p_\d\d$"), 1)


def _factors(p):
    return _between(1e-6, _group(p, "kappa"), 50) & _between(0, _group(p, "sigma")) & (p["noise"] > 0)


# The region that each class's docs state. A class that is not listed fails the soak test.
REGIONS = {
    **dict.fromkeys(("Constant", "IGARCH", "ARCH", "GARCH", "GJR"), _stationary),
    **dict.fromkeys(("MarkovSwitching", "MSGARCH", "GRS"), _regimes),
    **dict.fromkeys(("Vasicek", "CIR", "NelsonSiegel"), _factors),
    **dict.fromkeys(("SV", "LevelSV"), lambda p: _between(-1, p["phi"], 1) & _between(0, p["sigma"])),
    "EWMA": lambda p: p["mu"].notna(),
    "EGARCH": lambda p: _between(0, p["beta"], 1),
    "APARCH": lambda p: _between(-1, p["gamma"], 1) & _between(0.05, p["delta"], 4) & _between(0, p["beta"], 1),
    "ComponentGARCH": lambda p: (
        _between(0, p["alpha"]) & _between(0, p["phi"], p["beta"]) & _between(p["alpha"] + p["beta"], p["rho"], 1)
    ),
    "BetaTEGARCH": lambda p: _between(-1, _group(p, "phi"), 1) & _between(0, _group(p, "kappa")),
    "PanelVolatility": lambda p: _between(-20, p.filter(like="@1"), 20),
    "FIGARCH": _has_no_negative_weight,
    "RealizedGARCH": lambda p: _between(0, p["beta"], 1) & _between(0, p["gamma"]),
    "HAR": lambda p: _between(-np.inf, p.filter(regex=r"^mean\d+$").sum(axis=1), 1),
    "CKLS": lambda p: _between(-1, p["power"], 4) & (p["sigma"] > 0),
    "LevelGARCH": lambda p: _between(0, p["beta"]),
}


@functools.cache
def _example(takes):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return nudged(tv.log_returns(tv.datasets.load("stocks")) if takes == "returns" else tv.datasets.load(takes))


def real_windows(takes, kind, seed, series, origins):
    """Data for so many origins, and the window's length. A crash or a halt comes after the first origin."""
    whole = _example(takes)
    generator = np.random.default_rng(seed)
    is_daily = takes == "returns"
    window = {"short": 100, "long": 1000}.get(kind, 250) if is_daily else {"short": 48, "long": 300}.get(kind, 100)
    if kind == "crashing":
        crash = generator.choice(["2020-03-16", "2008-10-10", "1997-10-27"] if is_daily else ["1980-04-30"])
        first_origin = whole.index.searchsorted(crash) - generator.integers(origins // 4, origins // 2)
    else:
        first_origin = generator.integers(window, len(whole) - origins)
    data = whole.iloc[first_origin - window : first_origin + origins].copy()
    if is_daily:
        data = data[generator.choice(data.columns, series, replace=False)]
    if kind == "stale":
        halt = slice(window - 10, window + 10)
        if is_daily:
            data.iloc[halt.stop] += data.iloc[halt].sum()
            data.iloc[halt] = 0.0
            # RRC's early years are mostly zeros as they stand.
            data["thin"] = whole["RRC"].iloc[first_origin % 400 :][: len(data)].to_numpy()
        else:
            data.iloc[halt] = data.iloc[halt.start].to_numpy()
    return data, window


def faults(model, data, window):
    """What is wrong with a backtest's results, in words; how many forecasts it has; and how many are withheld."""
    levels = [] if model.takes == "yields" else [0.01]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.DataWarning)
        warnings.simplefilter("ignore", tv.EstimationWarning)
        result = tv.backtest(model, data, window, refit_every=REFIT_EVERY, levels=levels, **beside(model, data))
    found = []

    def check(what, is_right, table):
        if not np.all(is_right):
            found.append(f"{what}: {table[~np.asarray(is_right)].iloc[0].to_dict()}")

    good = result.fits.query("status in ['converged', 'boundary']")
    check("estimates outside their region", REGIONS[type(getattr(model, "model", model)).__name__](good), good)
    is_scored = result.forecasts["status"].isin(["converged", "boundary"])
    scored = result.forecasts[is_scored]
    moves = data if model.takes == "returns" else data.diff()
    largest = scored["series"].map(moves.abs().max()).astype(float)
    usual = scored["series"].map(moves.where(moves != 0).abs().median()).astype(float)
    expected_move = scored["mean"] - scored.get("random_walk", 0.0)
    check("a variance far above any square", scored["variance"] < 25 * largest**2, scored)
    check("a variance far below the usual square", scored["variance"] > 1e-4 * usual**2, scored)
    check("a mean far beyond any move", expected_move.abs() < (2 if levels else 10) * largest, scored)
    if levels:
        check("a shortfall above the value at risk", scored["es_0.01"] <= scored["var_0.01"], scored)
    if model.takes == "returns":
        check("a value at risk that is a gain", scored["var_0.01"] < 0, scored)

    failures = result.failures()
    check("a failure without a reason", failures["reason"].str.len() > 0, failures)
    withheld = result.forecasts[~is_scored]
    keys = ["origin"] if model.takes == "yields" else ["series", "origin"]
    is_explained = pd.MultiIndex.from_frame(withheld[keys]).isin(pd.MultiIndex.from_frame(failures[keys]))
    check("a withheld forecast that is not among the failures", is_explained, withheld)
    return found, len(result.forecasts), len(withheld)
