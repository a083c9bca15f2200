"""What must hold for each registered model."""

import functools

import numpy as np
import pandas as pd
import pytest
import torch

import torchvol as tv
from tests.support import (
    NAMES,
    TYPICAL,
    as_tensors,
    beside,
    close,
    fitted,
    fixed,
    make,
    names_taking,
    simulated,
    slow_if_a_variation,
    tensor_sample,
)
from torchvol.fitting.likelihood import Likelihood

every_model = pytest.mark.parametrize("name", slow_if_a_variation(NAMES))
pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")


@every_model
def test_compiled_equals_eager(name):
    model, (params, y) = make(name), as_tensors(name, 40, 3)
    results = []
    for backend in ("compiled", "eager"):
        value = model.loglik(params, y, backend=backend, **beside(model, y))
        likelihood = Likelihood.of(model, tensor_sample(model, y.detach(), backend))
        objective = likelihood.objective()(likelihood.point_at(params.detach()), torch.arange(3))
        results.append([value, *torch.autograd.grad(value.sum(), (params, y), materialize_grads=True), *objective])
    for found, wanted in zip(*results, strict=True):
        close(found, wanted, 1e-10, 1e-10)


@every_model
def test_gradcheck(name):
    params, y = as_tensors(name, 12, 2)
    loglik = functools.partial(make(name).loglik, **beside(make(name), y))
    assert torch.autograd.gradcheck(loglik, (params, y), eps=1e-8, atol=1e-4, rtol=1e-4)


@every_model
def test_simulated_parameters_are_recovered(name):
    model = make(name)
    rows = 500 if name == "ewma" else 600 if model.takes == "yields" else 4000
    own = {key: model.simulate(TYPICAL[name], rows, 3, 0, what=key) for key in beside(model, 0)}
    fit = model.fit(simulated(name, rows, 3), **own)
    assert fit.converged.all()
    t_values = ((fit.params - pd.Series(TYPICAL[name])) / fit.std_errors())[model.param_names]
    assert (t_values.abs().median() < 3).all(), t_values
    assert (fit.std_errors().median() < 5 * pd.Series(TYPICAL[name]).abs()[model.param_names]).all()


@every_model
@pytest.mark.hard
def test_a_series_fits_the_same_alone_and_in_a_batch(name):
    model, data = make(name), simulated(name, 500, 3)
    reordered, alone = (data[::-1], data[2]) if isinstance(data, list) else (data.iloc[:, ::-1], data[2])
    together = fitted(model, data)
    for other in (fitted(model, alone), fitted(model, reordered)):
        close(other.params.iloc[0], together.params.iloc[2], 1e-6, 1e-8)


@every_model
@pytest.mark.parametrize("refit_every", [1, 4])
def test_no_forecast_sees_the_future(name, refit_every):
    model, data = make(name), simulated(name, 330)
    data = data[0] if isinstance(data, list) else data
    changed = data.copy()
    changed.iloc[314:] = data.iloc[314:].to_numpy()[::-1] * 1.3
    before, after = (
        tv.backtest(model, d, 300, refit_every=refit_every, horizon=2, paths=200, **beside(model, d)).forecasts
        for d in (data, changed)
    )
    past = before["origin"] < 314
    close(after.loc[past, ["mean", "variance"]], before.loc[past, ["mean", "variance"]], 1e-12)
    assert before.loc[past, "variance"].notna().all()
    assert not np.allclose(after.loc[~past, ["mean", "variance"]], before.loc[~past, ["mean", "variance"]])


@every_model
def test_forecasts_are_the_moments_of_simulated_scenarios(name):
    model, data = make(name), simulated(name, 200)
    fit = fixed(name, data)
    forecast, paths = fit.forecast(4).query("horizon == 4"), fit.simulate(4, 40_000, seed=1)
    last = (
        paths.xs(4, level="horizon")
        if model.takes == "yields"
        else (paths.diff() if model.takes == "rates" else paths).loc[[4]].T
    )
    close(last.var(), forecast["variance"], 0.05)
    close(last.mean(), forecast["mean"], atol=0.02 * forecast["variance"].max() ** 0.5)


@every_model
def test_a_module_climbs_the_likelihood(name):
    model, y = make(name), as_tensors(name, 40, 3)[1].detach()
    module = model.module(y, **beside(model, y))
    module.raw.data += 0.05
    optimizer, first = torch.optim.Adam(module.parameters(), 0.001), module().detach()
    for _ in range(5):
        optimizer.zero_grad()
        (-module().sum()).backward()
        optimizer.step()
    assert module().sum() > first.sum()
    close(module(), model.loglik(module.params, y, **beside(model, y)))


@pytest.mark.parametrize("name", slow_if_a_variation(names_taking("returns", "rates")))
@pytest.mark.hard
def test_the_scale_of_the_data_does_not_matter(name):
    model, series = make(name), simulated(name, 500, 3)[0]
    scales = np.array([1e-4, 1.0, 1e4])
    squares = {key: np.outer(values, scales**2) for key, values in beside(model, series).items()}
    fit = model.fit(pd.DataFrame({scale: scale * series for scale in scales}), **squares)
    assert fit.converged.all()
    close(fit.loglik + {"har": 2, "log-har": 0}.get(name, 1) * fit.nobs * np.log(scales), fit.loglik[1.0], atol=1e-5)
    close((fit.variance / scales**2).iloc[-1], fit.variance[1.0].iloc[-1], 1e-4)


@pytest.mark.parametrize("name", slow_if_a_variation(names_taking("returns", "rates")))
@pytest.mark.hard
def test_bad_and_gappy_series_get_their_due_and_harm_no_other(name):
    model, good = make(name), simulated(name, 500, 3)[2]
    gappy = good.mask((good.index < 40) | (good.index > 470) | ((good.index > 200) & (good.index < 222)))
    fit = fitted(model, pd.DataFrame({"flat": 2.5, "good": good, "empty": np.nan, "short": good[:5], "gappy": gappy}))
    assert fit.status[["flat", "empty", "short"]].tolist() == ["constant", "too_short", "too_short"]
    assert fit.params.loc[["flat", "empty", "short"]].isna().all(axis=None)
    for column, series in (("good", good), ("gappy", gappy.dropna())):
        alone = fitted(model, series)
        close(fit.params.loc[column], alone.params.iloc[0], 1e-6, 1e-8)
        close(fit.variance[column].dropna(), alone.variance.iloc[:, 0].dropna(), 1e-5)
    forecast = fit.forecast(2).set_index("series")
    assert forecast["variance"].notna().groupby("series").all().to_dict() == fit.converged.to_dict()
    assert (forecast.loc["gappy", "origin"] == 470).all()


@pytest.mark.parametrize("name", slow_if_a_variation(names_taking("returns")))
@pytest.mark.hard
def test_a_fifty_sigma_day_and_many_zeros_give_no_false_result(name):
    model, series = make(name), simulated("garch", 500, 3)[0]
    half_zeros = series.where(np.random.default_rng(0).random(500) < 0.5, 0.0)
    with pytest.warns(tv.DataWarning, match="exactly zero"):
        fit = fitted(model, pd.DataFrame({"crash": series.mask(series.index == 250, -50.0), "zeros": half_zeros}))
    assert np.isfinite(fit.loglik["crash"])
    assert np.isfinite(fit.variance["crash"].iloc[model._dynamics.recursion.lags :]).all()
    if fit.converged["zeros"] and name != "sv":
        assert fit._fitted.filtered.variances[:, 1].min() > 1e-3 * half_zeros.var()
    if name == "sv":
        assert np.isfinite(fit.forecast(3)["variance"]).all()
