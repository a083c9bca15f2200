"""Every public job on the stand-in for a GPU, against the CPU's results."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchvol as tv
from tests.models.dcc import plain
from tests.stand_in_device import stand_in
from tests.support import NAMES, as_tensors, beside, close, fitted, make, simulated, slow_if_a_variation
from torchvol.cli import main
from torchvol.fitting.multistart import MultiStart, OptimizerOptions

pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")
# From two starts on 200 rows, these find one of several peaks: between kinks, or with other regimes.
MANY_PEAKS = {"egarch", "level-egarch", "aparch", "beta-t-egarch", "component", "figarch", "cir"}
MANY_PEAKS |= {"markov", "gray", "klaassen", "haas", "grs"}


def assert_same_on_both(job, rtol=1e-6, atol=1e-9):
    """`job(device)` gives a list of tables, arrays or tensors."""
    wanted = job("cpu")
    with stand_in() as gpu:
        found = [part.detach().cpu() if isinstance(part, torch.Tensor) else part for part in job("cuda")]
    assert gpu.launches
    for mine, theirs in zip(found, wanted, strict=True):
        if isinstance(theirs, pd.DataFrame):
            pd.testing.assert_frame_equal(mine, theirs, rtol=rtol, atol=atol)
        else:
            close(mine, theirs, rtol, atol)


def ragged_with_bad_series(name, rows):
    """With a late listing, a constant series and a short one."""
    data = simulated(name, rows, 4)
    if isinstance(data, list):
        return data[0]
    data = data.copy()
    data.iloc[:30, 1] = np.nan
    data[2] = 1.0
    data.iloc[:-4, 3] = np.nan
    return data


def left_to_gain(fit):
    """(series,) how much further the CPU's float64 search can raise each log-likelihood from these estimates."""
    likelihood, params = fit._fitted.in_sample, fit._fitted.estimates.params
    search = MultiStart(likelihood, OptimizerOptions(), None, in_float32=False)
    found = search.exact.from_points(likelihood.point_at(params), torch.arange(len(params)))
    return (found.first_value - found.value).numpy()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchvol.errors.DataWarning")
@pytest.mark.parametrize("name", slow_if_a_variation(NAMES))
def test_a_fit_and_all_that_follows_from_it(name, tmp_path):
    """Where a likelihood has many peaks, rounding picks one. So the CPU goes on from the GPU's own estimates."""
    model = make(name)
    data = ragged_with_bad_series(name, 200)
    levels = [] if model.takes == "yields" else [0.05]

    def views_of(fit):
        later = fit.update(data[-3:], **beside(model, data[-3:]))
        paths = fit.simulate(2, 5, seed=1)
        forecast = later.forecast(3, levels, paths=200) if levels else later.forecast(3)
        return fit.loglik.to_frame(), fit.variance, forecast, paths[0] if isinstance(paths, list) else paths

    def backtest_on(device):
        options = {"refit_every": 3, "levels": levels, "starts": 2, "device": device, "backend": "compiled"}
        return tv.backtest(model, data, 190, **options, **beside(model, data))

    with stand_in():
        fit = fitted(model, data[:-3], starts=2, device="cuda", backend="compiled")
        fit.save(tmp_path)
        found, reasons, rolling = views_of(fit), fit.reasons, backtest_on("cuda")
    loaded = tv.load(tmp_path)
    for mine, theirs in zip(found, views_of(loaded), strict=True):
        pd.testing.assert_frame_equal(mine, theirs, rtol=1e-7, atol=1e-9)
    assert loaded.reasons.equals(reasons)
    on_cpu, rolling_on_cpu = fitted(model, data[:-3], starts=2), backtest_on("cpu")
    assert loaded.converged.equals(on_cpu.converged)
    if not model._dynamics.plan.is_solved:
        assert (left_to_gain(loaded)[loaded.converged] < 0.05).all()

    last = rolling.fits.dropna(subset="loglik").iloc[-1]
    window = data.loc[last["start"] : last["origin"]]
    window = window if model.takes == "yields" else window[[last["series"]]]
    again = model.fix(window, last[model.param_names].astype(float), **beside(model, window))
    close(again.loglik, last["loglik"])
    forecasts = rolling.forecasts[rolling.forecasts["origin"] == last["origin"]]
    forecasts = forecasts if model.takes == "yields" else forecasts[forecasts["series"] == last["series"]]
    close(forecasts["variance"], again.forecast()["variance"], 1e-7)
    if name not in MANY_PEAKS:
        close(loaded.loglik, on_cpu.loglik, 0, 1e-5)
        close(rolling.fits["loglik"], rolling_on_cpu.fits["loglik"], 0, 1e-4)
        pd.testing.assert_frame_equal(rolling.forecasts, rolling_on_cpu.forecasts, rtol=0.01, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("model", [tv.PanelVolatility(), tv.Pooled(tv.GJR(dist="t"))], ids=repr)
def test_the_models_of_a_whole_panel(model, stocks):
    returns = stocks.iloc[-420:, :12].copy()
    returns.iloc[:50, 1] = np.nan

    def job(device):
        fit = model.fit(returns[:-2], device=device, backend="compiled")
        rolling = tv.backtest(model, returns, 400, refit_every=10, horizon=2, levels=[0.05], paths=200, device=device)
        return [fit.variance, fit.update(returns[-2:]).forecast(2), rolling.forecasts]

    assert_same_on_both(job, 1e-3, 1e-4)


@pytest.mark.slow
def test_the_bootstrap_and_the_tests_of_a_paper():
    returns = simulated("gjr", 1000, 2)

    def job(device):
        small, large = (model.fit(returns, device=device, backend="compiled") for model in (tv.GARCH(), tv.GJR()))
        ratio = tv.likelihood_ratio(small, large, bootstrap=9, seed=1)
        return [ratio, small.bootstrap(9, seed=1).loglik.to_frame(), large.news_impact(), large.diagnostics()]

    assert_same_on_both(job, 1e-3, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["garch", "klaassen", "vasicek"])
def test_standard_errors_and_what_a_fit_infers(name):
    data = simulated(name, 300)

    def job(device):
        fit = make(name).fit(data, starts=2, device=device, backend="compiled")
        inferred = fit.probabilities() if name == "klaassen" else fit.curve() if name == "vasicek" else fit.half_life
        return [fit.std_errors("hessian"), inferred]

    assert_same_on_both(job, 1e-4)


@pytest.mark.filterwarnings("ignore::torchvol.errors.DataWarning")
@pytest.mark.parametrize("dist", ["skewt", "ged"])
def test_both_tails_with_either_kind_of_shocks(dist):
    """A GPU sorts a NaN with a minus sign first, which once gave the upper empirical tail a wrong value."""
    data = simulated("garch", 300, 2).copy()
    data.iloc[:20, 1] = np.nan

    def job(device):
        fit = tv.GARCH(dist=dist).fit(data, device=device)
        return [fit.forecast(2, [0.01, 0.99], paths=500, shocks=shocks) for shocks in ("model", "empirical")]

    assert_same_on_both(job)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchvol.errors.DataWarning")
@pytest.mark.parametrize(("assets", "gaps"), [(3, False), (3, True), (12, False), (12, True)])
def test_portfolios(assets, gaps):
    data = plain.panel(245, assets, nu=8)
    data.iloc[: 25 * gaps, 1] = np.nan

    def job(device):
        fit = tv.DCC(dist="t").fit(data, device=device, backend="compiled")
        results = [
            tv.backtest(tv.DCC(), data, 215, refit_every=10, levels=[0.05], device=device, **options).forecasts
            for options in ({"on_failure": "previous"}, {"horizon": 2, "paths": 100, "shocks": "empirical"})
        ]
        views = fit.correlation(), fit.pair("s0", "s1"), fit.risk_contributions(levels=[0.05]), fit.simulate(2, 3, 1)
        return [fit.params, fit.loglik, fit.std_errors(), fit.forecast(3, [0.05], paths=200), *views, *results]

    assert_same_on_both(job, 1e-5)


@pytest.mark.filterwarnings("ignore::torchvol.errors.DataWarning")
@pytest.mark.parametrize("shocks", ["model", "empirical"])
def test_risk_in_money_and_what_a_manager_asks(shocks):
    data = plain.panel(245, 3, nu=8)
    book = {"s0": 1e5, "s1": -5e4, "s2": 2e4}
    prices = np.exp(data.cumsum() / 100)
    prices.iloc[:-5, 2] = np.nan

    def job(device):
        options = {"levels": [0.05], "paths": 200, "shocks": shocks, "device": device}
        night = tv.risk(prices, book, horizons=[1, 2], **options)
        grown = [
            tv.backtest(tv.DCC(), data.iloc[:-2], 238, refit_every=3, horizon=2, **held, **options).update(
                data, device=device
            )
            for held in ({"positions": book}, {"weights": "min_variance"})
        ]
        fit = tv.DCC().fix(data, {"a": 0.02, "b": 0.9}, device=device)
        matrices = fit.covariance_matrices(data.index[-3]), fit.covariance_matrix(data.index[-3], horizon=2)
        return [night.table, night.contributions, *(result.forecasts for result in grown), *matrices]

    assert_same_on_both(job, 1e-4)


@pytest.mark.parametrize(
    "model", [tv.SV(), *(pytest.param(it, marks=pytest.mark.slow) for it in (tv.SV(2), tv.SV(dist="t", leverage=True)))]
)
def test_the_sampler_stays_compiled(model):
    def job(device):
        posterior = model.sample(simulated("sv", 100, 2), 4, 4, chains=2, seed=1, device=device, backend="compiled")
        return [posterior.params, posterior.smoothed_variance, posterior.forecast(2)]

    assert_same_on_both(job)


def test_training_calls():
    model = tv.GARCH()

    def job(device):
        params, y = (tensor.detach().to(device) for tensor in as_tensors("garch", 40, 3))
        by_row = params.expand(40, -1, -1).clone().requires_grad_()
        module = model.module(y)
        module().sum().backward()
        gradient = torch.autograd.grad(model.loglik(by_row, y).sum(), by_row)[0]
        return [module.raw.grad, gradient, model.filter(params, y).variance, model.constrain(0 * params, y)]

    assert_same_on_both(job)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacrev, torch.func.jacfwd, torch.func.hessian])
def test_the_transforms_of_torch_func(transform):
    def job(device):
        params, y = (tensor.detach().to(device) for tensor in as_tensors("garch", 40, 2))
        return [transform(lambda params: tv.GARCH().loglik(params, y).sum())(params)]

    assert_same_on_both(job)


def test_a_step_that_closes_over_a_tensor_of_the_device_compiles():
    def job(device):
        x = torch.ones(20, 3, 2, dtype=torch.float64, device=device)
        decay = torch.tensor([0.5, 0.9], device=device).double()
        smoothed = tv.scan(lambda carry, row, _: (decay * carry + row, carry), 0 * x[0], x, backend="compiled")[0]
        return [smoothed, tv.minimize(lambda point: ((point - smoothed) ** 2).sum(-1), 0 * smoothed).x]

    assert_same_on_both(job)


@pytest.mark.slow
def test_the_command_line(tmp_path):
    simulated("garch", 130, 2).set_axis(pd.bdate_range("2020", periods=130)).to_csv(tmp_path / "data.csv")

    def job(device):
        given = [str(tmp_path / "data.csv"), "--input", "returns", "-m", "garch", "--device", device]
        assert main(["fit", *given, "--out", str(tmp_path / f"fit-{device}")]) == 0
        assert main(["backtest", *given, "--window", "100", "--out", str(tmp_path / device)]) == 0
        return [tv.load(tmp_path / device).forecasts, tv.load(tmp_path / f"fit-{device}").params]

    # A rolling window's search stops within 1e-6 of its optimum's log-likelihood.
    assert_same_on_both(job, 0.01, 1e-3)
