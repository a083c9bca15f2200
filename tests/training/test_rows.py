"""Parameters that vary by row, `filter` and `constrain`, for every model of returns or rates."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchvol as tv
from tests.support import TYPICAL, as_tensors, beside, close, fixed, make, names_taking, simulated, slow_if_a_variation

every_model = pytest.mark.parametrize("name", slow_if_a_variation(names_taking("returns", "rates")))


def wandering(params, rows, seed=0):
    noise = torch.rand(rows, *params.shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    return (params.detach() * (1 - 0.1 * noise)).requires_grad_()


def with_gaps(y):
    y = y.detach().clone()
    y[:3, 0] = y[8:10, 1] = y[-1, 1] = torch.nan
    return y


@every_model
def test_constant_rows_equal_the_plain_call(name):
    model, (params, y) = make(name), as_tensors(name, 30, 3)
    y = with_gaps(y)
    # Parameters of rows that y lacks are never read.
    by_row = params.expand(30, -1, -1).masked_fill(y.isnan()[..., None], torch.nan)
    plain, varying = model.loglik(params, y, **beside(model, y)), model.loglik(by_row, y, **beside(model, y))
    close(varying, plain, 1e-11)
    close(*(torch.autograd.grad(value.sum(), params)[0] for value in (varying, plain)), 1e-8, 1e-9)


@every_model
def test_a_row_depends_on_its_own_parameters_and_on_nothing_later(name):
    model, (params, y) = make(name, ar=0), as_tensors(name, 30, 3)
    y, first = with_gaps(y), wandering(params, 30).detach()
    second = torch.cat([first[:20], wandering(params, 10, seed=1).detach()])
    before, after = model.filter(first, y, **beside(model, y)), model.filter(second, y, **beside(model, y))
    for path in before:
        close(after[path][:20], before[path][:20], 1e-13)
    assert (after.loglik[20] != before.loglik[20]).all()
    assert (after.variance[20] != before.variance[20]).all() or name == "ewma"
    close(before.loglik.sum(0), model.loglik(first, y, **beside(model, y)), 1e-11)

    # The start-up sees the data only through sums, which stay as they are when two like stretches change places.
    y[[15, 19, 23]] = y[15].clone()
    swapped = torch.cat([y[:16], y[20:24], y[16:20], y[24:]])
    before, after = model.filter(first, y, **beside(model, y)), model.filter(first, swapped, **beside(model, swapped))
    close(after.variance[:17], before.variance[:17], 1e-9)
    assert not np.allclose(after.loglik[16], before.loglik[16])


@every_model
def test_gradcheck_by_row(name):
    model, (params, y) = make(name), as_tensors(name, 9, 2)
    lags, given = model._dynamics.recursion.lags, beside(model, y)

    def outputs(params, y):
        return tuple(path[lags:] for path in model.filter(params, y, **given).values())

    assert torch.autograd.gradcheck(outputs, (wandering(params, 9), y), eps=1e-8, atol=1e-4, rtol=1e-4, fast_mode=True)


@every_model
def test_filter_equals_the_paths_of_a_fit(name):
    model, data = make(name), simulated(name, 30, 3)
    y = with_gaps(torch.tensor(data.to_numpy()))
    params = torch.tensor([TYPICAL[name][key] for key in model.param_names], dtype=torch.float64)
    fit, paths = fixed(name, y), model.filter(params, y, **beside(model, y))
    observed = pd.DataFrame(y.numpy())
    observed = observed - observed.ffill().shift() if model.takes == "rates" else observed
    close(paths.variance, fit.variance)
    close(paths.mean, observed - fit.residuals, atol=1e-12)
    close(paths.loglik.sum(0), fit.loglik)
    assert ("probabilities" in paths) == (getattr(model, "regimes", 1) > 1)
    if "probabilities" in paths:
        close(paths.probabilities.flatten(1), fit.probabilities("predicted"))


@every_model
def test_any_raw_values_give_valid_parameters(name):
    model, y = make(name), as_tensors(name, 30, 3)[1].detach()
    sizes = torch.tensor([0.0, 0.1, 30.0, 1e6, torch.inf])[:, None, None]
    raw = sizes * torch.randn(5, 3, len(model.param_names), generator=torch.Generator().manual_seed(0))
    params = model.constrain(raw, y, **beside(model, y))
    close(params[0], model.module(y, **beside(model, y)).params)
    close(params[1], model.constrain(raw[1], y, **beside(model, y)))
    for rows in params:
        model.fix(y, pd.DataFrame(rows.numpy(), columns=model.param_names), **beside(model, y))
    assert model.loglik(params[1], y, **beside(model, y)).isfinite().all()


def test_zeros_give_the_first_start_in_the_units_of_the_data():
    y = 7 * torch.tensor(simulated("garch", 200, 2).to_numpy())
    wanted = [
        [mean, 0.03 * variance, 0.05, 0.92] for mean, variance in zip(y.mean(0), y.var(0, correction=0), strict=True)
    ]
    close(tv.GARCH().constrain(torch.zeros(2, 4), y), wanted)


def test_two_lags_and_a_regressor_by_row_equal_a_plain_loop():
    model, rng = tv.GJR(2, 2, dist="t"), np.random.default_rng(0)
    y, x = rng.standard_normal((2, 25))
    p = np.array([0.1, 0.3, 0.1, 0.05, 0.04, 0.08, 0.03, 0.5, 0.2, 7.0]) * rng.uniform(0.7, 1, (25, 10))
    mu, slope, omega, alpha, alpha2, gamma, gamma2, beta, beta2, nu = p.T
    e, s2 = y - mu - slope * x, np.mean((y - mu[0] - slope[0] * x) ** 2)
    squares, losses, h = [s2, s2, *e**2], [s2 / 2, s2 / 2, *(e**2 * (e < 0))], [s2, s2]
    for t in range(25):
        news = alpha[t] * squares[t + 1] + alpha2[t] * squares[t] + gamma[t] * losses[t + 1] + gamma2[t] * losses[t]
        h.append(omega[t] + news + beta[t] * h[t + 1] + beta2[t] * h[t])
    paths = model.filter(torch.tensor(p)[:, None], torch.tensor(y), x=torch.tensor(x)[:, None])
    close(paths.variance[:, 0], h[2:])
    close(paths.loglik[:, 0], stats.t.logpdf(e, nu, scale=np.sqrt(h[2:] * (nu - 2) / nu)))


def test_a_chain_by_row_equals_a_plain_loop():
    rng = np.random.default_rng(0)
    y, p = rng.standard_normal(20), np.array([0.2, -0.3, 0.5, 3.0, 0.2, 0.4]) * rng.uniform(0.3, 1, (20, 6))
    paths = tv.MarkovSwitching().filter(torch.tensor(p)[:, None], torch.tensor(y))
    filtered = p[0, [5, 4]] / p[0, 4:].sum()
    for t, (*_, leave_first, leave_second) in enumerate(p):
        predicted = filtered @ [[1 - leave_first, leave_first], [leave_second, 1 - leave_second]]
        joint = predicted * stats.norm.pdf(y[t], p[t, :2], np.sqrt(p[t, 2:4]))
        filtered = joint / joint.sum()
        close(paths.probabilities[t, 0], predicted)
        close(paths.loglik[t, 0], np.log(joint.sum()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: tv.GARCH().loglik(torch.ones(9, 2, 4), y), r"or \(10, series, 4\) to vary by row, not \(9, 2, 4\)"),
        (lambda y: tv.GARCH().filter(torch.ones(10, 3, 4), y), r"y must have the shape \(time, 3\)"),
        (lambda y: tv.GARCH().constrain(torch.ones(2, 3), y), "raw must be .* mu, omega, alpha, beta"),
        (lambda y: tv.GARCH().filter(torch.ones(5), y, x=y[:, :1] / 0), r"x is not finite at \(0, 0, 0\)"),
        (lambda y: make("vasicek").loglik(torch.ones(10, 1, 5), torch.ones(10, 4)), r"must be \(series, 5\), not"),
    ],
)
def test_bad_calls_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.ones(10, 2))
