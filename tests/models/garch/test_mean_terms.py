"""Moving-average and in-mean terms, IGARCH, and EWMA's estimated decay."""

import numpy as np
import pytest
import torch
from arch import univariate as peer
from scipy import stats

import torchvol as tv
from tests.support import TYPICAL, close, make, more_models, simulated, slow_if_a_variation

REFERENCES = {
    "ma_garch_arch": tv.GARCH(ma=1, startup="backcast"),
    "ar_in_mean_arch": tv.GARCH(ar=1, in_mean="vol", startup="backcast"),
    "arma_sample": tv.GARCH(ar=1, ma=1),
    "arma_in_mean_vol_sample": tv.GARCH(ar=1, ma=1, in_mean="vol"),
    "igarch_sample": tv.IGARCH(),
    "igarch_t_sample": tv.IGARCH(dist="t"),
    **{
        f"in_mean_{form}_{source}": tv.GARCH(dist="t", in_mean=form, startup=startup)
        for form in ("vol", "var", "log")
        for source, startup in (("arch", "backcast"), ("sample", "sample"))
    },
}
TERMS = {"ar1": 0.3, "ma1": 0.4, "ma2": 0.3, "kappa": 0.3}


@pytest.mark.slow
@pytest.mark.parametrize("key", REFERENCES)
def test_reference_values_hold_and_are_reached(key):
    (entry, y), model = more_models(key), REFERENCES[key]
    close(model.fix(y, entry["params"]).loglik, entry["loglik"], atol=2e-6, rtol=0)
    fit = model.fit(y)
    close(fit.loglik, entry["loglik"], atol=1e-5, rtol=0)
    close(fit.params.iloc[0], [entry["params"][name] for name in model.param_names], 0.01, 1e-4)


@pytest.mark.parametrize("form", ["vol", "var", "log"])
def test_the_likelihood_by_row_equals_a_plain_loop(form):
    rng, g = np.random.default_rng(0), {"vol": np.sqrt, "var": float, "log": np.log}[form]
    y, p = rng.standard_normal(30), np.array([0.1, 0.3, 0.4, -0.2, 0.3, 0.1, 0.1, 0.8]) * rng.uniform(0.7, 1, (30, 8))
    bare = [0.0, 0.0]
    for t in range(1, 30):
        bare.append(y[t] - p[1, :4] @ [1, y[t - 1], bare[-1], bare[-2]])
    e, total = [0.0, 0.0], 0.0
    h = square = np.mean(np.square(bare[2:]))
    for t in range(1, 30):
        h = p[t, 5:] @ [1, square, h]
        e.append(y[t] - p[t, :5] @ [1, y[t - 1], e[-1], e[-2], g(h)])
        square, total = e[-1] ** 2, total + stats.norm.logpdf(e[-1], scale=h**0.5)
    close(tv.GARCH(ar=1, ma=2, in_mean=form).loglik(torch.tensor(p)[:, None], torch.tensor(y)), total)


def test_moving_average_forecasts_equal_archs(stocks):
    theirs = peer.MAMean(stocks["KO"], lags=2, volatility=peer.GARCH(), rescale=False).fit(disp="off")
    model = tv.GARCH(ma=2, startup="backcast")
    ours = model.fix(stocks["KO"], dict(zip(model.param_names, theirs.params, strict=True)))
    # arch's backcast is of its own first MA residuals and ours of least squares, so only the later rows agree.
    close(ours.variance.iloc[500:, 0], theirs.conditional_volatility[500:] ** 2)
    close(ours.residuals.iloc[:, 0], theirs.resid, atol=1e-12)
    close(ours.forecast(5)["mean"], theirs.forecast(horizon=5).mean.iloc[-1])
    close(ours.forecast(5)["variance"], theirs.forecast(horizon=5).variance.iloc[-1])
    assert model.fit(stocks["KO"]).loglik.iloc[0] >= ours.loglik.iloc[0]


def test_an_estimated_decay_equals_archs(stocks):
    theirs = peer.ConstantMean(stocks["KO"], volatility=peer.EWMAVariance(None), rescale=False).fit(disp="off")
    ours = tv.EWMA(None, startup="backcast").fit(stocks["KO"])
    close(ours.params.iloc[0], theirs.params, 1e-3)
    close(ours.loglik, theirs.loglikelihood)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "form"), slow_if_a_variation([("garch", "var"), ("gjr", None), ("egarch", "log"), ("aparch", "vol")])
)
def test_forecasts_are_the_moments_of_scenarios_and_parameters_are_recovered(name, form):
    model = make(name, ar=1, ma=2, in_mean=form)
    params = {key: (TYPICAL[name] | TERMS)[key] for key in model.param_names}
    y = model.simulate(params, 2500, seed=0)
    fit = model.fix(y, params)
    forecast, paths = fit.forecast(5), fit.simulate(5, 100_000, seed=1)
    close(forecast["mean"], paths.mean(axis=1), atol=0.02)
    close(forecast["variance"], paths.var(axis=1), 0.03)
    if name in ("garch", "egarch"):
        fit = model.fit(y)
        assert (((fit.params - fit.model.fix(y, params).params) / fit.std_errors()).abs() < 3.5).all(axis=None)


def test_the_search_keeps_a_moving_average_invertible():
    space = tv.Constant(ma=3)._dynamics.space
    summary = (
        tv.Constant(ma=3).fix(simulated("constant", 30, 50), dict.fromkeys(space.names, 0.1))._fitted.in_sample.summary
    )
    point = 1.98 * torch.rand(50, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64) - 0.99
    p = space.from_box(point, summary)
    assert all(np.abs(np.roots([1, *ma])).max() < 1 for ma in space.grouped(p).ma.numpy())
    close(space.to_box(p, summary), point, 1e-7)


@pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")
@pytest.mark.parametrize("model", [tv.GARCH(in_mean="log"), tv.GARCH(ma=1), tv.GARCH(targeting=True)], ids=repr)
def test_no_forecast_sees_the_future_and_fits_are_saved(model, tmp_path):
    y = simulated("garch", 320)
    changed = y.mask(y.index.to_numpy()[:, None] >= 310, 3 * y)
    before, after = (
        tv.backtest(model, data, 300, horizon=2, levels=[0.05], paths=200).forecasts for data in (y, changed)
    )
    past, columns = before["origin"] < 310, ["mean", "variance", "var_0.05"]
    close(after.loc[past, columns], before.loc[past, columns], 1e-12)
    assert before[columns].notna().all(axis=None)
    model.fit(y).save(tmp_path / "fit")
    assert tv.load(tmp_path / "fit").model == model


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tv.GARCH(in_mean="sd"), "in_mean must be one of None, 'vol'"),
        (lambda: tv.GARCH(ma=-1), "ma must be at least 0"),
        (lambda: tv.Constant(in_mean="vol"), "variance that moves"),
        (lambda: tv.IGARCH(startup="unconditional"), "stationary variance"),
    ],
)
def test_bad_options_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("ma", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_logarithm_in_the_mean_gives_the_same_fit_in_any_units(stocks, ma):
    percent = stocks["KO"].iloc[-1000:]
    model = tv.GARCH(in_mean="log", ma=ma)
    wanted = model.fit(percent)
    for factor in (1e-4, 0.01, 1e4):
        fit = model.fit(percent * factor)
        close(fit.loglik + 1000 * np.log(factor), wanted.loglik, 0, 1e-5)
        close(fit.params["kappa"] / factor, wanted.params["kappa"], 0, 1e-4)


@pytest.mark.slow
def test_a_mean_that_feeds_on_its_variance_is_withheld(stocks):
    returns = stocks.loc["2019":"2020-06", ["JPM", "PEP", "CVX", "KO"]]
    with pytest.warns(tv.EstimationWarning):
        table = tv.backtest(tv.GARCH(in_mean="var", dist="t"), returns, 250, refit_every=20, levels=[0.01]).forecasts
    scored = table.query("status in ['converged', 'boundary']")
    assert len(scored) > 0.9 * len(table)
    assert (scored["var_0.01"] < 0).all()
    assert scored["mean"].abs().max() < returns.abs().max().max()
