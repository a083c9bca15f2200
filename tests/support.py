"""Typical parameters for every registered model, and the reference data that lie outside the project."""

import functools
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchvol as tv
import torchvol.models
from torchvol.base.registry import REGISTRY
from torchvol.core import Values
from torchvol.training.calls import pack

ROOT = Path(__file__).parents[1]
_SHARED = ROOT.parent / "shared" / "data"

MATURITIES = (0.25, 1.0, 3.0, 10.0)
_GARCH = {"mu": 0.05, "omega": 0.05, "alpha": 0.1, "beta": 0.85}
_CHAIN = {"p_12": 0.02, "p_21": 0.05}
_MSGARCH = {
    "mu_1": 0.1,
    "mu_2": -0.2,
    "omega_1": 0.1,
    "omega_2": 1.5,
    "alpha_1": 0.05,
    "alpha_2": 0.15,
    "beta_1": 0.7,
    "beta_2": 0.6,
    **_CHAIN,
}
_DRIFT = {"a0": 0.1, "a1": -0.02}
TYPICAL = {
    "constant": {"mu": 0.05, "omega": 1.5},
    "ewma": {"mu": 0.05},
    "igarch": {"mu": 0.05, "omega": 0.02, "alpha": 0.08},
    "arch": {"mu": 0.05, "omega": 0.7, "alpha": 0.3},
    "garch": _GARCH,
    "gjr": _GARCH | {"alpha": 0.04, "gamma": 0.12},
    "egarch": {"mu": 0.05, "omega": 0.01, "alpha": 0.2, "gamma": -0.08, "beta": 0.95},
    "aparch": _GARCH | {"gamma": 0.4, "delta": 1.5},
    "beta-t-egarch": {"mu": 0.05, "omega": 0.3, "phi": 0.95, "kappa": 0.06, "kappa_star": 0.03, "nu": 7.0},
    "component": {"mu": 0.05, "omega": 0.01, "alpha": 0.15, "beta": 0.5, "rho": 0.99, "phi": 0.04},
    "figarch": {"mu": 0.05, "omega": 0.15, "phi": 0.2, "d": 0.5, "beta": 0.45},
    "realized-garch": {"mu": 0.05, "omega": 0.1, "beta": 0.55, "gamma": 0.4, "xi": -0.25, "phi": 1.0}
    | {"tau1": -0.1, "tau2": 0.1, "sigma_u": 0.4},
    "har": {"const": 0.2, "mean1": 0.35, "mean2": 0.45, "sigma2": 0.1},
    "log-har": {"const": -0.05, "mean1": 0.35, "mean2": 0.5, "sigma2": 0.2},
    "markov": {"mu_1": 0.1, "mu_2": -0.2, "omega_1": 0.6, "omega_2": 4.0, **_CHAIN},
    **dict.fromkeys(("gray", "klaassen", "haas"), _MSGARCH),
    "sv": {"log_var": 0.2, "phi": 0.95, "sigma": 0.25},
    "ckls": _DRIFT | {"sigma": 0.05, "power": 0.8},
    "level-garch": _DRIFT | {"omega": 0.0004, "alpha": 0.02, "beta": 0.8},
    "level-gjr": _DRIFT | {"omega": 0.0004, "alpha": 0.025, "gamma": -0.012, "beta": 0.8},
    "level-egarch": _DRIFT | {"omega": -0.3, "alpha": 0.2, "gamma": 0.05, "beta": 0.95},
    "grs": {"a0_1": 0.05, "a0_2": 0.3, "a1_1": -0.01, "a1_2": -0.05, "sigma_1": 0.02, "sigma_2": 0.1}
    | {"alpha_1": 0.1, "alpha_2": 0.15, "beta_1": 0.3, "beta_2": 0.4, **_CHAIN},
    "level-sv": {"log_var": -7.5, "phi": 0.95, "sigma": 0.25},
    "vasicek": {"theta": 0.05, "kappa": 0.3, "sigma": 0.015, "lambda": 0.2, "noise": 0.001},
    "cir": {"kappa": 0.4, "theta": 0.05, "sigma": 0.07, "lambda": -0.1, "noise": 0.001},
    "nelson-siegel": {"decay": 0.7, "kappa_1": 0.3, "kappa_2": 0.8, "kappa_3": 1.5, "theta_1": 0.06, "theta_2": -0.02}
    | {"theta_3": 0.01, "sigma_1": 0.01, "sigma_2": 0.015, "sigma_3": 0.03, "noise": 0.0005},
}
# Short memories, so that a few rows are enough to test on.
_OPTIONS = {"figarch": {"truncation": 12}, "har": {"lags": (1, 2)}, "log-har": {"lags": (1, 2)}}
_OPTIONS |= {name: {"maturities": MATURITIES, "dt": 1 / 12} for name in ("vasicek", "cir", "nelson-siegel")}
# Those that fit each series by itself. tests/models/panel and tests/models/dcc have the others.
NAMES = [name for name in REGISTRY if not REGISTRY[name]()._part and not REGISTRY[name]()._dynamics.plan.is_shared]

# Each of these is a variation on a model that is not listed.
_VARIATIONS = ("constant", "ewma", "igarch", "arch", "log-har", "gray", "haas", "ckls", "level-gjr", "level-egarch")
_VARIATIONS += ("level-sv", "grs", "cir", "nelson-siegel", "aparch", "component", "beta-t-egarch")


def slow_if_a_variation(cases):
    """A test's cases, from names of models or tuples that begin with one. Each model takes seconds to compile."""
    rows = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [pytest.param(*row, marks=[pytest.mark.slow] if row[0] in _VARIATIONS else []) for row in rows]


def nudged(data):
    """The data as another processor's rounding might see them, when CI sets TORCHVOL_TEST_NUDGE."""
    return data * (1 + float(os.environ.get("TORCHVOL_TEST_NUDGE", "0")))


def make(name, **options):
    return REGISTRY[name](**_OPTIONS.get(name, {}) | options)


def beside(model, y):
    """The arguments that a model needs beside the data: a stand-in for a realized variance, from each row alone."""
    if not getattr(model, "_takes_realized", False):
        return {}
    squares = y.detach() ** 2 if isinstance(y, torch.Tensor) else y**2
    return {"realized": 0.3 + 0.7 * squares}


def fitted(model, data, **options):
    return model.fit(data, **options, **beside(model, data))


def fixed(name, data):
    return make(name).fix(data, TYPICAL[name], **beside(make(name), data))


def names_taking(*kinds):
    return [name for name in NAMES if make(name).takes in kinds]


@functools.cache
def _simulated(name, nobs, paths, seed):
    return make(name).simulate(TYPICAL[name], nobs, paths, seed)


def simulated(name, nobs, paths=1, seed=0):
    """A DataFrame of series, or for a yield model a list of panels."""
    data = _simulated(name, nobs, paths, seed)
    return list(map(nudged, data)) if isinstance(data, list) else nudged(data)


def as_tensors(name, nobs, paths):
    data, model = simulated(name, nobs, paths), make(name)
    y = torch.tensor(np.stack(data, 1) if isinstance(data, list) else data.to_numpy())
    params = torch.tensor([TYPICAL[name][key] for key in model.param_names], dtype=torch.float64).repeat(paths, 1)
    return (
        params * torch.linspace(0.95, 1.0, paths, dtype=torch.float64)[:, None]
    ).requires_grad_(), y.requires_grad_()


def tensor_sample(model, y, backend):
    return pack(model, Values({name: x[..., None] for name, x in beside(model, y).items()}, y=y), backend).sample


def shared_path(name):
    if not (_SHARED / name).exists():
        pytest.skip("the reference data in ../shared are not here")
    return _SHARED / name


def shared(name):
    return pd.read_csv(shared_path(name), index_col=0, parse_dates=shared_path(name).read_text("utf-8")[:4] == "date")


def published(key):
    return json.loads(shared_path("published.json").read_text("utf-8"))[key]


def more_models(key):
    """An entry of more_models.json, and its data."""
    entry = json.loads(shared_path("more_models.json").read_text("utf-8"))[key]
    table = pd.read_csv(shared_path(entry["data"])).select_dtypes("number")
    return entry, nudged(table.get(entry["column"], table))


def independent(key):
    """The model, data, parameters and log-likelihood of an entry of independent.json."""
    entry = json.loads(shared_path("independent.json").read_text("utf-8"))[key]
    data = {
        "dax": lambda: tv.log_returns(shared("dax_daily_1987_1992.csv")),
        "nikkei": lambda: tv.log_returns(shared("nikkei225_daily.csv")).loc[:"2006-09-29"].iloc[-4000:],
        "tbill": lambda: shared("us_tbill3m_wednesday_1960_1998.csv")["rate"],
        "yields": lambda: shared("us_zero_mcculloch_kwon_monthly.csv").loc["1970":] / 100,
    }[key.split("_")[0]]()
    return (
        eval(entry["model"], {name: getattr(tv, name) for name in tv.__all__}),
        data,
        entry["params"],
        entry["loglik"],
    )


def close(actual, expected, rtol=1e-8, atol=0.0):
    actual, expected = (x.detach().cpu() if isinstance(x, torch.Tensor) else x for x in (actual, expected))
    np.testing.assert_allclose(np.asarray(actual, float), np.asarray(expected, float), rtol, atol)
