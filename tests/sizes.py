"""How often each statistical test rejects a true null at 5%, by simulation. `scripts/benchmark sizes` prints it."""

import warnings

import numpy as np
import pandas as pd

import torchvol as tv
from tests.support import TYPICAL, make

TRUE = {"omega": 0.04, "alpha": 0.06, "beta": 0.9}
_WINDOW = 100


def _rate(p_values):
    return float((p_values.dropna() < 0.05).mean())


def _returns(series, rows, seed, **shape):
    dist = "t" if shape else "normal"
    return tv.GARCH(dist=dist).simulate({"mu": 0, **TRUE, **shape}, rows, series, seed)


def of_one_model(series, horizon, seed=0, **shape):
    """Of the true model's 1,000 forecasts, at one step and at the horizon. `nu` makes the errors t."""
    model = tv.GARCH(mean="zero", dist="t" if shape else "normal").hold(**TRUE, **shape)
    returns = _returns(series, 1000 + _WINDOW, seed, **shape)
    result = tv.backtest(model, returns, _WINDOW, refit_every=None, horizon=horizon)
    p_values = result.mincer_zarnowitz()["p_value"]
    rates = {("mincer_zarnowitz", step): _rate(p_values.xs(step, level="horizon")) for step in (1, horizon)}
    of_totals = result.mincer_zarnowitz(total=True, horizon=horizon)["p_value"]
    return rates | {("mincer_zarnowitz of totals", horizon): _rate(of_totals)}


def of_yields(panels, horizon, seed=0):
    """Of the true Vasicek model's 300 monthly forecasts of the one-year yield."""
    model = make("vasicek").hold(**TYPICAL["vasicek"])
    yields = model.simulate(TYPICAL["vasicek"], 300 + _WINDOW, panels, seed)
    results = (tv.backtest(model, panel, _WINDOW, refit_every=None, horizon=horizon) for panel in yields)
    p_values = pd.concat([result.mincer_zarnowitz()["p_value"] for result in results]).xs(1.0, level="series")
    return {("mincer_zarnowitz", step): _rate(p_values.xs(step, level="horizon")) for step in (1, horizon)}


def of_risk(series, horizon, level, seed=0):
    """Of the true model's value at risk. Origins are a horizon apart, and there are 1,000 rows."""
    model = tv.GARCH(mean="zero").hold(**TRUE)
    returns = _returns(series, 1000 + _WINDOW, seed)
    options = {"step": horizon, "horizon": horizon, "levels": [level], "paths": 1000}
    tests = tv.backtest(model, returns, _WINDOW, refit_every=None, **options).risk_tests().xs(horizon, level="horizon")
    return {
        (name, horizon): _rate(tests[f"{name}_p"]) for name in ("kupiec", "independence", "christoffersen", "shortfall")
    }


def of_comparisons(series, persistence, seed=0):
    """Two forecasts miss the true variance by the same law: a log error with this autocorrelation."""
    generator = np.random.default_rng(seed)
    returns = pd.DataFrame(generator.standard_normal((1000 + _WINDOW, series)))
    result = tv.backtest(tv.Constant(mean="zero").hold(omega=1.0), returns, _WINDOW, refit_every=None)
    for name in ("one", "other"):
        errors = generator.standard_normal(returns.shape)
        for row in range(1, len(errors)):
            errors[row] = persistence * errors[row - 1] + np.sqrt(1 - persistence**2) * errors[row]
        result = result.add(name, pd.DataFrame(np.exp(0.5 * errors)).iloc[_WINDOW:])
    return {("diebold_mariano", 1): _rate(result.diebold_mariano("one").loc["other", "p_value"])}


def _equally_good(series, rows, horizon, seed):
    """A backtest on white noise of two constant variances, too low and too high, with the same expected QLIKE."""
    returns = np.random.default_rng(seed).standard_normal((rows + _WINDOW, series))
    low = 3 / (4 * np.log(4))
    models = {str(omega): tv.Constant(mean="zero").hold(omega=omega) for omega in (low, 4 * low)}
    return tv.backtest(models, returns, _WINDOW, refit_every=None, horizon=horizon)


def of_overlapping_comparisons(series, horizon, seed=0):
    result = _equally_good(series, 1000, horizon, seed)
    p_values = result.diebold_mariano()["p_value"]
    rates = {("diebold_mariano", step): _rate(p_values.xs(step, level="horizon")) for step in (1, horizon)}
    of_totals = result.diebold_mariano(total=True, horizon=horizon)["p_value"]
    return rates | {("diebold_mariano of totals", horizon): _rate(of_totals)}


def of_confidence_set(series, horizon, seed=0):
    p_values = _equally_good(series, 500, horizon, seed).confidence_set()["p_value"]
    least = p_values.groupby(["horizon", "series"]).min()
    return {("confidence_set", step): _rate(least[step]) for step in (1, horizon)}


def in_sample(series, seed=0):
    """`describe` on 1,000 normal rows, and the likelihood ratio of a true mean of 0."""
    table = tv.describe(np.random.default_rng(seed).standard_normal((1000, series)), lags=5)
    rates = {(name.removesuffix("_p"), 1): _rate(table[name]) for name in table if name.endswith("_p")}
    returns = _returns(series, 1000, seed)
    rates["ljung_box_robust_5 under GARCH", 1] = _rate(tv.describe(returns, lags=5)["ljung_box_robust_5_p"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.EstimationWarning)
        ratio = tv.likelihood_ratio(tv.GARCH(mean="zero").fit(returns), tv.GARCH().fit(returns))
        checks = tv.GARCH(dist="t").fit(_returns(series, 1000, seed, nu=8.0)).diagnostics(5)
    rates |= {(name, 1): _rate(checks[f"{name}_p"]) for name in ("sign_bias", "density")}
    return rates | {("likelihood_ratio", 1): _rate(ratio["p_value"])}
