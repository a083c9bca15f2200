import itertools

import numpy as np
import pandas as pd
import pytest
import scivol
import torch
from statsmodels.tools import numdiff

import torchvol as tv
from tests.models.dcc import plain
from tests.support import close, more_models
from torchvol.core import Values
from torchvol.models.dcc import path as paths
from torchvol.models.dcc.estimation import FullLikelihood, GroupLikelihood, estimate_windows
from torchvol.models.dcc.margins import ResidualWindow
from torchvol.models.dcc.path import CorrelationPath
from torchvol.models.dcc.recursion import CorrelationLaw


def residuals(fit):
    return fit.margins.standardized_residuals.to_numpy()


@pytest.mark.parametrize(
    ("key", "model"), [("dcc_target", tv.DCC()), ("dcc_t_target", tv.DCC(dist="t")), ("ccc", tv.CCC())]
)
def test_reference_values(key, model):
    entry, table = more_models(key)
    fit = model.fit(returns := tv.log_returns(table[["USD", "GBP", "JPY"]]))
    close(fit.margins.params, pd.DataFrame(entry["margins"]), atol=2e-6)
    close(fit.loglik, entry["margins_loglik"] + entry["loglik"], atol=5e-4)
    wanted = entry["params"] if key != "ccc" else {"a": 0, "b": 0}
    close(fit.params, list(wanted.values()), 2e-5)
    close(
        fit.correlation(returns.index[-1]), entry.get("last_correlation") or entry["params"]["correlation"], atol=2e-6
    )


@pytest.mark.parametrize("key", ["composite_all_pairs_30", "composite_adjacent"])
def test_composite_reference_values(key):
    entry, prices = more_models(key)
    with pytest.warns(tv.DataWarning, match="split"):
        returns = tv.log_returns(prices)
    e = (returns - returns.mean()).loc[:, returns.abs().max() <= 35].iloc[:, : 30 if "30" in key else None]
    margins = tv.GARCH(mean="zero").hold(omega=0.02, alpha=0.05, beta=0.93)
    z = torch.tensor(margins.fix(e / e.std(ddof=0), {"omega": 0.02}).standardized_residuals.to_numpy().T)
    members = list(itertools.combinations(range(30), 2) if "30" in key else itertools.pairwise(range(len(z))))
    model = tv.DCC()._spec
    groups = GroupLikelihood.of(model, z[None], torch.tensor([z.shape[1]]), torch.tensor([members]), None, "auto")
    point = model.point_of(Values({name: z.new_tensor([value]) for name, value in entry["params"].items()}))
    close(groups.terms(point).sum() / groups.weight[0], entry["loglik"], atol=1e-4)
    if "30" in key:
        close(tv.DCC(margins).fit(e / e.std(ddof=0)).params, list(entry["params"].values()), 1e-4)


def test_the_normal_likelihood_is_scivols_under_its_start_up():
    z = tv.GARCH().fit(plain.panel(400, 4)).standardized_residuals.to_numpy(copy=True)
    theirs = scivol.DCC().fit_from_residuals(z)
    (a, b), data = np.asarray(theirs.theta), torch.tensor(z)
    path = CorrelationPath(
        data, data.T @ data / len(z), CorrelationLaw(data.new_tensor(a), data.new_tensor(b)), False, "auto"
    )
    # It starts from Q = S and z = 0 before the first row.
    block = path.along((1 - a) * path.target, path.products(0, len(z)), path.target)[1]
    close(path.terms(0, block).sum(), theirs.log_likelihood, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("series", "method", "dist"), [(3, "auto", "t"), (8, "full", "normal"), (4, "composite", "t")])
def test_estimates_and_errors_are_those_of_a_plain_loop(series, method, dist, monkeypatch):
    monkeypatch.setattr(paths, "_CELLS_AT_ONCE", 4000)
    fit = tv.DCC(dist=dist, method=method).fit(plain.panel(250, series, 0.07, 0.85, 7))
    z, p = residuals(fit), fit.params.to_numpy()
    groups = list(itertools.combinations(range(series), 2)) if method == "composite" else [range(series)]

    def terms(p):
        return sum(plain.terms(z[:, list(group)], *p) for group in groups)

    assert (fit.status, fit.method) == ("converged", method.replace("auto", "full"))
    close(fit.loglik, fit.margins.loglik.sum() + plain.terms(z, *p).sum(), 1e-10)
    close(fit.correlation(), plain.unit(plain.q_path(z, *p[:2])[-1]))
    scores = numdiff.approx_fprime(p, terms, centered=True)
    inverse = np.linalg.inv(-numdiff.approx_hess1(p, lambda p: terms(p).sum()))
    assert scores.sum(0) @ inverse @ scores.sum(0) < 1e-6
    close(fit.std_errors(), np.sqrt(np.diag(inverse @ scores.T @ scores @ inverse)), 0.01)


@pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")
@pytest.mark.parametrize("dist", ["normal", "t"])
def test_missing_returns_follow_one_rule_in_pairs_and_in_full(dist):
    data = plain.panel(300, 4).mask(np.random.default_rng(0).random((300, 4)) < 0.1)
    data.iloc[:80, 1] = np.nan
    fit = tv.DCC(dist=dist).fit(data)
    order = fit._dcc.window.members.argsort()
    z, target = residuals(fit), fit._dcc.path.among(order).target.numpy()
    wanted = plain.q_path(z, *fit.params[:2], target)
    close(fit.loglik, fit.margins.loglik.sum() + plain.terms(z, *fit.params, target=target).sum(), 1e-10)
    close(fit.correlation(data.index[150]), plain.unit(wanted[150]))
    close(fit.pair("s1", "s3")[81:], [plain.unit(q)[1, 3] for q in wanted[81:-1]])
    assert fit.pair("s1", "s3")[:80].isna().all()
    full, pairs = (tv.DCC(dist=dist, method=method).fit(data.iloc[:, :2]) for method in ("full", "composite"))
    close(pairs.params[:2], full.params[:2], 0.05 if dist == "t" else 1e-4)


def batch_of_one(z):
    rows = torch.tensor([z.shape[1]])
    return next(ResidualWindow.batches(z[None], torch.ones(1, len(z), dtype=torch.bool), rows, rows))[1]


def test_compiled_equals_eager():
    model, z = tv.DCC(dist="t")._spec, torch.tensor(plain.panel(30, 3).to_numpy())
    z[4, 1] = torch.nan
    window, point = batch_of_one(z.T), z.new_tensor([[0.05, 0.9, 0.1]])
    results = [
        [
            likelihood.objective(point, torch.zeros(1, dtype=torch.long))
            for likelihood in (
                GroupLikelihood.of(model, window.z, window.rows, window.pairs(), None, backend),
                FullLikelihood(model, [window[0].path(model.law(torch.zeros(len(model.space))), backend)]),
            )
        ]
        for backend in ("compiled", "eager")
    ]
    for found, wanted in zip(*(itertools.chain(*result) for result in results), strict=True):
        close(found, wanted, 1e-10)


@pytest.mark.hard
def test_a_hundred_assets_give_back_their_parameters_in_any_order():
    data = plain.panel(1500, 100, 0.02, 0.96, 8)
    fit = tv.DCC(dist="t").fit(data)
    assert (fit.status, fit.method) == ("converged", "composite")
    assert ((fit.params - [0.02, 0.96, 8]).abs() < [0.003, 0.008, 1]).all()
    assert ((fit.params - [0.02, 0.96, 8]).abs() < 4 * fit.std_errors()).all()
    order = np.random.default_rng(0).permutation(100)
    shuffled = tv.DCC(dist="t").fit(data.to_numpy()[:, order])
    close(shuffled.params, fit.params, 1e-6)
    close(shuffled.correlation(), fit.correlation().iloc[order, order], atol=1e-6)
    with pytest.raises(ValueError, match="must be one of 'robust'"):
        fit.std_errors("hessian")


@pytest.mark.hard
def test_correlations_that_do_not_move_are_on_a_bound_with_b_at_zero():
    rng = np.random.default_rng(0)
    # The product of the two changes its sign at every row, so any response to it does harm.
    first = rng.standard_normal(400)
    z = torch.tensor(np.array([first, np.sign(first) * np.abs(rng.standard_normal(400)) * (-1) ** np.arange(400)]))
    params, status = estimate_windows(tv.DCC()._spec, batch_of_one(z), "auto")
    assert (params.tolist(), status.tolist()) == ([[0, 0]], [1])


def test_held_values_and_ccc_are_special_cases():
    data = plain.panel(300, 3, nu=6)
    free, constant = tv.DCC(dist="t").fit(data), tv.CCC(dist="t").fit(data)
    close(tv.DCC(dist="t").hold(a=0, b=0).fit(data).params, constant.params, 1e-6)
    held = tv.DCC(dist="t").hold(b=free.params["b"]).fit(data)
    close(held.params, free.params, 1e-3)
    assert held.std_errors().isna().tolist() == [False, True, False]
    assert constant.loglik < free.loglik


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tv.DCC(tv.CKLS()), "margins must be a model of returns"),
        (lambda: tv.DCC(dist="ged"), "'normal', 't', not 'ged'"),
        (lambda: tv.DCC(method="pairs"), "method must be one of"),
        (lambda: tv.DCC().hold(a=0.2, b=0.8), r"a \+ b must be below 1"),
        (lambda: tv.CCC().hold(a=0.1), "no parameter 'a' to hold"),
        (lambda: tv.DCC().fit(plain.panel(300, 3)["s0"]), "needs two series or more"),
    ],
)
def test_bad_calls_are_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
