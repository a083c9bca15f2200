"""Component GARCH and FIGARCH."""

import numpy as np
import pytest
import torch
from arch import arch_model
from scipy import signal, stats

import torchvol as tv
from tests.support import TYPICAL, close, more_models, simulated, slow_if_a_variation, tensor_sample
from torchvol.fitting.likelihood import Likelihood

REFERENCES = {
    "component_sample": tv.ComponentGARCH(),
    "component_t_sample": tv.ComponentGARCH(dist="t"),
    "figarch_sample": tv.FIGARCH(),
    "figarch_t_sample": tv.FIGARCH(dist="t"),
    "figarch_arch": tv.FIGARCH(startup="backcast"),
    "figarch_t_arch": tv.FIGARCH(dist="t", startup="backcast"),
}


def weights_of(p, lags):
    """As the power series of 1 - (1 - phi L) (1 - L)^d / (1 - beta L)."""
    fractional = np.cumprod([1, *((i - 1 - p["d"]) / i for i in range(1, lags + 1))])
    return -signal.lfilter([1, -p["phi"]], [1, -p["beta"]], fractional)[1:]


def plain_loop(model, y, rows):
    """The variances and residuals, with `rows[t]` the parameters of row t."""
    e = 0.0
    s2 = np.mean([(e := value - rows[0]["mu"] - rows[0].get("ma1", 0) * e) ** 2 for value in y])
    if model.startup == "backcast":
        s2 = np.average((y - y.mean())[:75] ** 2, weights=0.94 ** np.arange(75))
    lags, known = getattr(model, "truncation", 1), {}
    squares, h, q, e, found = np.full(lags, s2), s2, s2, 0.0, []
    for value, p in zip(y, rows, strict=True):
        if "d" in p:
            if id(p) not in known:
                known[id(p)] = weights_of(p, lags)
            h = p["omega"] / (1 - p["beta"]) + known[id(p)] @ squares
        else:
            slow = p["omega"] + p["rho"] * q + p["phi"] * (squares[0] - h)
            h, q = slow + p["alpha"] * (squares[0] - q) + p["beta"] * (h - q), slow
        e = value - p["mu"] - p.get("ma1", 0) * e - p.get("kappa", 0) * np.sqrt(h)
        squares = np.r_[e**2, squares[:-1]]
        found.append((h, e))
    return np.array(found).T


@pytest.mark.parametrize("key", REFERENCES)
def test_reference_values_hold_and_a_higher_optimum_is_a_real_one(key):
    (entry, y), model = more_models(key), REFERENCES[key]
    close(model.fix(y, entry["params"]).loglik, entry["loglik"], atol=2e-6)
    fit = model.fit(y)
    p = fit.params.iloc[0].to_dict()
    assert fit.converged.all()
    assert fit.loglik.iloc[0] > entry["loglik"] - 2e-6
    h, e = plain_loop(model, y.to_numpy(), [p] * len(y))
    law = stats.t(p["nu"], scale=np.sqrt(h * (1 - 2 / p["nu"]))) if "nu" in p else stats.norm(scale=np.sqrt(h))
    close(fit.loglik, law.logpdf(e).sum(), 1e-10)
    assert "d" not in p or weights_of(p, 1000).min() > -1e-15
    if fit.loglik.iloc[0] < entry["loglik"] + 1e-3:
        close(list(p.values()), [entry["params"][name] for name in p], atol=1e-5)


def test_figarch_equals_arch(stocks):
    y = stocks["JPM"]
    theirs = arch_model(y, vol="FIGARCH", dist="t").fit(disp="off")
    model = tv.FIGARCH(dist="t", startup="backcast")
    ours = model.fix(y, dict(zip(model.param_names, theirs.params, strict=True)))
    close(ours.loglik, theirs.loglikelihood, 1e-10)
    for horizon in (10, 40):
        close(ours.forecast(horizon)["variance"], theirs.forecast(horizon=horizon).variance.iloc[-1], 1e-10)
    assert model.fit(y).loglik.iloc[0] > theirs.loglikelihood - 1e-6


@pytest.mark.parametrize("name", slow_if_a_variation(["component", "figarch"]))
def test_mean_terms_and_parameters_by_row_equal_a_plain_loop(name):
    options = {"ma": 1, "in_mean": "vol"}
    model = tv.FIGARCH(20, **options) if name == "figarch" else tv.ComponentGARCH(**options)
    y, p = simulated(name, 60)[0].to_numpy(), TYPICAL[name] | {"ma1": 0.2, "kappa": 0.3}
    close(model.fix(y, p).variance[0], plain_loop(model, y, [p] * 60)[0], 1e-11)
    by_row = np.array([p[key] for key in model.param_names]) * np.random.default_rng(0).uniform(0.9, 1, (60, len(p)))
    rows = [dict(zip(model.param_names, row, strict=True)) for row in by_row]
    close(model.filter(torch.tensor(by_row)[:, None], torch.tensor(y)).variance[:, 0], plain_loop(model, y, rows)[0])


def test_figarchs_bounds_are_where_a_weight_reaches_zero():
    model, y = tv.FIGARCH(200), torch.tensor(simulated("garch", 50, 1).to_numpy())
    raw = 2 * torch.randn(40, 1, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    raw[..., 2] = 100.0
    for row in model.constrain(raw, y)[:, 0].tolist():
        p = dict(zip(model.param_names, row, strict=True))
        assert weights_of(p, 200).min() > -1e-14
        assert p["phi"] == 1 or weights_of(p | {"phi": p["phi"] + 1e-6}, 200).min() < 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tv.ComponentGARCH().hold(alpha=0.3, beta=0.8), r"alpha \+ beta ≤ rho"),
        (lambda: tv.ComponentGARCH().hold(rho=0.5, phi=0.6), "phi ≤ beta"),
        (lambda: tv.FIGARCH().hold(phi=0.1, d=0.1, beta=0.5), r"beta ≤ phi \+ d"),
        (lambda: tv.FIGARCH().hold(d=1.5), "d can't be held at 1.5"),
        (lambda: tv.FIGARCH(startup="unconditional"), "needs a stationary variance"),
    ],
)
def test_bad_calls_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("model", [tv.FIGARCH(), tv.FIGARCH(100), tv.FIGARCH(in_mean="vol", ar=1)], ids=repr)
def test_the_searchs_surrogate_of_figarch_has_the_exact_likelihood_and_gradient(model):
    y = torch.tensor(simulated("garch", 400, 12).to_numpy())
    likelihood = Likelihood.of(model, tensor_sample(model, y, "auto"))
    point = model._dynamics.start_points(12, likelihood.sample.device).clamp(*likelihood.box())
    for found, wanted in zip(
        *(its.objective()(point, torch.arange(12)) for its in (likelihood.for_search(), likelihood)), strict=True
    ):
        close(found, wanted, 1e-4, 1e-4)


def test_figarch_is_searched_by_its_convolution_where_it_has_no_surrogate():
    y = simulated("figarch", 300)
    plain, richer = (tv.FIGARCH(12, ar=ar).fit(y[1 - ar :]) for ar in (0, 1))
    assert richer.converged.all()
    assert 0 < richer.loglik[0] - plain.loglik[0] < 4


@pytest.mark.slow
def test_figarch_without_long_memory_is_on_a_bound(stocks):
    fit = tv.FIGARCH(dist="t").fit(stocks[["AAPL", "HD", "JNJ"]].iloc[-1000:])
    at_zero = fit.params["d"] < 1e-5
    assert at_zero.any()
    assert fit.reasons[at_zero].str.contains("d is at its lower limit").all()
