"""`regularize=True`: the estimates maximize the likelihood times the documented prior."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

import torchvol as tv
from tests.support import TYPICAL, close, make, simulated, slow_if_a_variation

pytestmark = pytest.mark.hard

MODELS = [
    ("markov", {}),
    ("markov", {"common_variance": True, "ar": 1}),
    ("markov", {"regimes": 3, "mean": "zero"}),
    ("klaassen", {"dist": "t"}),
    ("haas", {"asymmetric": True, "startup": "unconditional"}),
    ("grs", {}),
    ("grs", {"transitions": "level", "garch": False}),
]


def documented_prior(p, s, mean):
    """From the table in docs/regimes.md, with SciPy's densities."""
    total = stats.gamma(2, scale=10).logpdf(p.nu - 2) + stats.norm(mean, s).logpdf((p.mu_1 + p.mu_2) / 2)
    total += stats.t(5, scale=0.1 * s * np.sqrt(6 / 5)).logpdf(p.mu_1 - p.mu_2)
    for k, leave in ((1, p.p_12), (2, p.p_21)):
        omega, alpha, beta = (p[f"{name}_{k}"] for name in ("omega", "alpha", "beta"))
        total += stats.beta(1.5, 21).logpdf(leave) + stats.norm(np.log(0.04 * s**2)).logpdf(np.log(omega))
        total += stats.gamma(2, scale=0.06).logpdf(alpha) + np.log(beta) / 2
        total += stats.t(5, 0.97, 0.04 * np.sqrt(6 / 5)).logpdf(alpha + beta)
    return total


@pytest.mark.slow
def test_the_estimates_are_the_mode_under_the_documented_prior(stocks):
    y, model = stocks["JPM"].iloc[-1000:], tv.MSGARCH(dist="t")
    fit = tv.MSGARCH(dist="t", regularize=True).fit(y)
    found, data = fit.params.iloc[0], torch.tensor(y.to_numpy())
    close(fit.loglik, model.fix(y, found).loglik, 1e-12)

    def loss(ratios):
        p = found * ratios
        return -model.loglik(torch.tensor(p.to_numpy()), data).item() - documented_prior(p, y.std(ddof=0), y.mean())

    polished = optimize.minimize(loss, np.full(len(found), 0.99), bounds=[(0.7, 1.03)] * len(found))
    assert -1e-3 < loss(np.ones(len(found))) - polished.fun < 1e-6
    assert fit.std_errors().gt(0).all(axis=None)


@pytest.mark.parametrize(("name", "options"), slow_if_a_variation(MODELS))
def test_the_prior_is_free_of_units_and_keeps_off_the_bounds(name, options):
    series, scales = simulated(name, 500, 3)[0], np.array([1e-4, 1.0, 1e4])
    model = make(name, regularize=True, **options)
    fit = model.fit(pd.DataFrame({scale: scale * series for scale in scales}), backend="compiled")
    assert (fit.status == "converged").all()
    close((fit.variance / scales**2).iloc[-1], fit.variance[1.0].iloc[-1], 1e-3)


def test_clear_monthly_regimes_overrule_the_prior():
    truth = {"mu_1": 1.5, "mu_2": -3.0, "omega_1": 9.0, "omega_2": 40.0, "p_12": 0.05, "p_21": 0.15}
    found = tv.MarkovSwitching(regularize=True).fit(tv.MarkovSwitching().simulate(truth, 600, 30, seed=0)).params
    close(found.median()[list(truth)], list(truth.values()), 0.4)


def test_maximum_likelihood_points_to_the_prior_when_a_regime_only_fits_outliers():
    series = simulated("constant", 800)[0]
    series.iloc[20::40] *= 7
    with pytest.warns(tv.EstimationWarning, match="under two observations.*regularize=True"):
        assert tv.MarkovSwitching().fit(series).durations.min(axis=None) < 2
    with pytest.warns(tv.EstimationWarning, match="in 2 of 2 fits.*regularize=True"):
        tv.backtest(tv.MarkovSwitching(), series, 798)


def test_the_option_is_saved(tmp_path):
    model = tv.MSGARCH(regularize=True)
    model.fix(simulated("klaassen", 50), TYPICAL["klaassen"]).save(tmp_path)
    assert tv.load(tmp_path).model == model


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_it_beats_garch_on_stocks_that_did_not_choose_it():
    returns = tv.log_returns(tv.datasets.load("stocks").iloc[:, 1::2])
    models = {"garch": tv.GARCH(dist="t"), "regimes": tv.MSGARCH(dist="t", regularize=True)}
    result = tv.backtest(models, returns, 1000, refit_every=250)
    assert result.league().index[0] == "regimes"
    assert (result.fits.query("model == 'regimes'")["status"] == "converged").mean() > 0.9
