"""Pooled models."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize

import torchvol as tv
from tests.support import NAMES, beside, close, fitted, make, slow_if_a_variation
from torchvol.api.catalog import from_name

pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.DataWarning")
MODEL = tv.Pooled(tv.GARCH(dist="t"))
TRUE = {"mu": 0.05, "omega": 0.05, "alpha": 0.1, "beta": 0.85, "nu": 6.0}


@pytest.fixture(scope="module")
def few(stocks):
    return stocks.iloc[-500:, :5]


def test_it_maximizes_the_sum_of_the_scaled_series_likelihoods(few):
    returns = few.copy()
    returns.iloc[:200, 0] = np.nan
    scale = np.sqrt((returns**2).mean())
    y = torch.tensor((returns / scale).to_numpy())

    def loss(params):
        return -MODEL.model.loglik(torch.tensor(params).expand(5, -1), y).sum().item()

    bounds = [(-1, 1), (1e-4, 1), (0, 1), (0, 1), (3, 50)]
    best = optimize.minimize(loss, list(TRUE.values()), method="SLSQP", bounds=bounds, tol=1e-11)
    fit = MODEL.fit(returns)
    close(fit.params, best.x * scale.to_numpy()[:, None] ** [1, 2, 0, 0, 0], 2e-3, 1e-5)
    close(fit.loglik.sum() + (fit.nobs * np.log(scale)).sum(), -best.fun, atol=1e-5)
    close(fit.forecast(3)["variance"], MODEL.model.fix(returns, fit.params).forecast(3)["variance"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")
@pytest.mark.parametrize("name", slow_if_a_variation([name for name in NAMES if make(name).takes == "returns"]))
def test_every_one_regime_model_can_be_pooled_in_any_units(few, name):
    model = make(name)
    if getattr(model, "regimes", 1) > 1 or "har" in name:
        with pytest.raises(TypeError):
            tv.Pooled(model)
        return
    scales = np.array([0.01, 1, 1, 30, 1])
    squares = {key: values * scales**2 for key, values in beside(model, few).items()}
    fit, scaled = fitted(tv.Pooled(model), few), tv.Pooled(model).fit(few * scales, **squares)
    assert fit.converged.all()
    close(scaled.variance / scales**2, fit.variance, 1e-3)
    assert name in ("sv", "ewma") or (fit.loglik <= fitted(model, few).loglik + 1e-3).all()


def test_bad_series_do_not_move_the_others_estimates(few):
    tick = few["AMD"].mask(few.index == few.index[100], 400.0)
    thin = few["AMD"].where(np.arange(500) % 3 == 0, 0.0)
    halted = few["AMD"].mask(np.arange(500) // 20 == 9, 0.0)
    with pytest.warns(tv.EstimationWarning, match="flat"):
        fit = MODEL.fit(few.assign(flat=1.0, empty=np.nan, tick=tick, thin=thin, halted=halted))
    close(fit.params.iloc[:5], MODEL.fit(few).params, 1e-5)
    assert fit.status.iloc[5:].tolist() == ["constant", "too_short", "converged", "converged", "converged"]


def test_the_mean_held_values_and_regressors_are_shared_too(few):
    model = tv.Pooled(tv.GARCH(dist="t", ar=1)).hold(nu=5)
    fit = model.fit(few, x=few["AAPL"].shift().fillna(0).rename("lagged"))
    assert (fit.params[["ar1", "alpha", "nu"]].std() < 1e-12).all()
    assert fit.params["nu"].eq(5).all()
    assert "lagged" in fit.params
    assert pickle.loads(pickle.dumps(fit.model)) == fit.model
    assert from_name("pooled:model=garch-t,model.ar=1,hold.nu=5") == model


def test_a_backtests_fits_are_the_pooled_fits_of_its_windows(few):
    fits = tv.backtest(MODEL, few, 400, refit_every=10).fits
    for first in (0, 30):
        rows = fits[fits["origin"] == few.index[first + 399]]
        close(rows[MODEL.param_names], MODEL.fit(few.iloc[first : first + 400]).params, 2e-3)


@pytest.mark.parametrize("model", [MODEL, tv.DCC(MODEL, "t")])
def test_no_forecast_sees_another_series_future(few, model):
    returns = few.copy()
    returns.iloc[:37, 0] = returns.iloc[410:413, 1] = np.nan
    changed = returns.copy()
    changed.iloc[455:] *= 2
    before, after = (tv.backtest(model, data, 400, refit_every=10).forecasts for data in (returns, changed))
    is_past = before["origin"] < returns.index[455]
    assert before["variance"].notna().all()
    close(after["variance"][is_past], before["variance"][is_past], 1e-9)


def test_it_stands_in_for_a_new_listing():
    prices = tv.datasets.load("stocks").iloc[-600:, :5].copy()
    prices.iloc[:-40, 1] = np.nan
    result = tv.risk(prices, pd.Series(1e5, prices.columns), model=MODEL, horizons=[1], paths=2000)
    assert result.notes.to_numpy().tolist() == [["AMD", "New: it has only 39 daily returns, and the pool's dynamics."]]
    assert (result.contributions["es"] < 0).all()


@pytest.mark.slow
def test_the_standard_errors_allow_for_series_that_move_together():
    once = tv.GARCH(dist="t").simulate(TRUE, 1500, 4, seed=0)
    errors = MODEL.fit(once).std_errors()["alpha"]
    close(MODEL.fit(pd.concat([once, once], axis=1, ignore_index=True)).std_errors()["alpha"][:4], errors, 1e-4)
    estimates = [MODEL.fit(tv.GARCH(dist="t").simulate(TRUE, 1500, 4, seed)).params["alpha"][0] for seed in range(40)]
    assert 0.65 < errors[0] / np.std(estimates) < 1.5


@pytest.mark.parametrize("model", [tv.MSGARCH(), tv.CKLS(), tv.HAR(), MODEL, tv.PanelVolatility(), "garch"])
def test_other_models_are_refused(model):
    with pytest.raises(TypeError):
        tv.Pooled(model)


def test_a_gap_makes_a_series_rolling_window_start_earlier_than_its_pools(few):
    data = few.iloc[:341].copy()
    data.iloc[20:40, 0] = np.nan
    name = data.columns[0]
    fits = tv.backtest(MODEL, data, 300, refit_every=20).fits.set_index(["series", "origin"])
    own = fits.loc[(name, data.index[319])]
    params = own[list(TRUE)].astype(float).to_dict()
    close(own["loglik"], MODEL.model.fix(data[name][:320].dropna(), params).loglik.item(), 1e-6)
