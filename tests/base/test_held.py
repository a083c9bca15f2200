"""Held parameters, a user's start, and variance targeting."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize

import torchvol as tv
from tests.support import NAMES, TYPICAL, close, fitted, make, simulated
from torchvol.api.catalog import from_name
from torchvol.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")


def searched_by_scipy(model, y, completed, start, constraint):
    """The best log-likelihood over the free parameters, which `completed` turns into all of them."""
    data = torch.tensor(y.to_numpy())

    def loss(free):
        return -np.nan_to_num(model.loglik(torch.tensor(completed(*free)), data).item(), nan=-1e9)

    limits = {"type": "ineq", "fun": lambda free: constraint(*free)}
    return -optimize.minimize(loss, start, method="SLSQP", constraints=limits, options={"ftol": 1e-12}).fun


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=() if n in ("gjr", "markov", "vasicek") else pytest.mark.slow) for n in NAMES],
)
def test_holding_an_estimate_gives_the_same_fit_back(name):
    # On 500 rows APARCH's power can fall below 1, where every observation makes an optimum of its own.
    model, data = make(name), simulated(name, 3000 if name == "aparch" else 500)
    free = fitted(model, data)
    for chosen in {*model.param_names[:1], *model.param_names[-2:]}:
        held = fitted(model.hold(**{chosen: free.params[chosen].iloc[0]}), data)
        assert held.converged.all()
        assert held.params[chosen].equals(free.params[chosen])
        assert held.loglik.iloc[0] > free.loglik.iloc[0] - 1e-5
        close(held.aic + 2 * held.loglik, free.aic + 2 * free.loglik - 2)
        assert held.std_errors()[chosen].isna().all()


@pytest.mark.parametrize(
    "held", [{"gamma": -0.05}, {"gamma": 0.3}, {"alpha": 0.2}, {"beta": 0.97}, {"mu": 0, "omega": 0.01}]
)
def test_the_others_are_the_best_within_the_constraints(held):
    y, names = simulated("gjr", 800)[0], tv.GJR().param_names

    def completed(*free):
        values = iter(free)
        return [float(held[name]) if name in held else next(values) for name in names]

    def constraint(*free):
        _, omega, alpha, gamma, beta = completed(*free)
        return [omega - 1e-8, alpha, alpha + gamma, beta, 1 - alpha - gamma / 2 - beta]

    start = [
        value
        for name, value in zip(names, (0, 0.05, 0.06, -0.01 - 0.05 * ("beta" in held), 0.7), strict=True)
        if name not in held
    ]
    fit = tv.GJR().hold(**held).fit(y)
    close(fit.loglik, searched_by_scipy(tv.GJR(), y, completed, start, constraint), atol=1e-4)
    assert min(constraint(*fit.params.drop(columns=list(held)).iloc[0])) > -1e-12


def test_holding_equals_the_smaller_model_in_every_call(tmp_path):
    y, held, small = simulated("garch", 400, 2), tv.GJR().hold(gamma=0, mu=0), tv.GARCH(mean="zero")
    ours, theirs = held.fit(y), small.fit(y)
    for table in (lambda f: f.params, lambda f: f.std_errors()):
        close(table(ours)[small.param_names], table(theirs), 1e-4)
    close(ours.bic, theirs.bic)
    close(ours.forecast(3)["variance"], theirs.forecast(3)["variance"], 1e-5)
    close(held.fix(y, theirs.params).loglik, theirs.loglik)
    close(*(tv.backtest(model, y, 390).forecasts["variance"] for model in (held, small)), 1e-3)
    data, moved = torch.tensor(y.to_numpy()), torch.tensor(ours.params.assign(gamma=0.5).to_numpy())
    close(held.loglik(moved, data), ours.loglik)
    assert (held.constrain(moved, data)[:, [0, 3]] == 0).all()
    assert tv.likelihood_ratio(ours, tv.GJR().fit(y))["freedom"].eq(2).all()
    assert "gamma was held" in ours.summary()
    ours.save(tmp_path / "fit")
    assert tv.load(tmp_path / "fit").model == held == from_name("gjr:hold.gamma=0,hold.mu=0") != tv.GJR()


def test_a_held_value_stays_with_its_regime():
    assert tv.MarkovSwitching().hold(omega_1=4).fit(simulated("markov", 500)).params["omega_1"].eq(4).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tv.GARCH().hold(nu=6), "no parameter 'nu' to hold, only mu, omega"),
        (lambda: tv.GARCH(dist="t").hold(nu=2), "nu can't be held at 2"),
        (lambda: tv.GARCH().hold(omega=-1), "omega can't be held at -1"),
        (lambda: tv.GARCH().hold(beta=1.1), "from 0 to 1"),
        (lambda: tv.GARCH().hold(mu=np.nan), "finite number"),
        (lambda: tv.GARCH().hold(alpha=0.2).hold(beta=0.9), "persistence.* at least 1.1"),
        (lambda: tv.GJR().hold(alpha=0.1, gamma=-0.2), r"alpha \+ gamma would be negative"),
        (lambda: tv.GARCH(targeting=True).hold(omega=0.1), "follows from the other"),
        (lambda: tv.CIR(feller=True).hold(sigma=0.1), "feller=True"),
        (lambda: tv.SV().hold(phi=0.9).sample(np.ones(20)), "holds no parameter"),
        (lambda: tv.GARCH().hold(mu=0).fix(simulated("garch", 50), TYPICAL["garch"]), "must be 0, at which it is held"),
        (lambda: tv.GARCH().fit(simulated("garch", 50), start={"nu": 5}), "start has unknown nu"),
        (lambda: tv.GARCH().fit(simulated("garch", 50), start={"alpha": -1}), "alpha is -1"),
        (lambda: tv.GARCH(targeting=True, stationary=False), "can't go with"),
        (lambda: tv.GARCH(targeting=True).fit(simulated("garch", 50), variance_x=np.ones(50)), "regressors in the"),
    ],
)
def test_bad_calls_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_start_of_ones_own_joins_the_race():
    y = simulated("garch", 500, 2)
    best = tv.GARCH().fit(y)
    hurried = {"starts": 1, "max_iterations": 2}
    assert (tv.GARCH().fit(y, **hurried).loglik < best.loglik - 1e-3).all()
    close(tv.GARCH().fit(y, start=best.params[::-1], **hurried).loglik, best.loglik)
    close(tv.GARCH().fit(y, start={"beta": 0.1}).loglik, best.loglik)
    mixed = pd.concat([y, 0 * y[0].rename("flat")], axis=1)
    close(tv.GARCH().fit(mixed, start=tv.GARCH().fit(mixed).params, **hurried).loglik[:2], best.loglik)


def test_the_command_line_holds_and_starts(capsys):
    command = ["fit", "example:stocks", "--column", "KO", "--from", "2021", "-m", "garch-t:hold.nu=6"]
    assert main([*command, "--start", "beta=0.8"]) == 0
    assert "nu was held" in capsys.readouterr().out
    for start, message in (("delta=1", "no parameter of these models"), ("beta", "NAME=VALUE")):
        assert main([*command, "--start", start]) == 2
        assert message in capsys.readouterr().err


@pytest.mark.slow
def test_targeting_is_the_best_fit_with_the_samples_variance():
    y = simulated("gjr", 800)[0]

    def completed(mu, alpha, gamma, beta):
        return [mu, ((y - mu) ** 2).mean() * (1 - alpha - gamma / 2 - beta), alpha, gamma, beta]

    def constraint(mu, alpha, gamma, beta):
        return [alpha, alpha + gamma, beta, 0.9999 - alpha - gamma / 2 - beta]

    fit = tv.GJR(targeting=True).fit(y)
    close(fit.loglik, searched_by_scipy(tv.GJR(), y, completed, [0, 0.05, 0.05, 0.8], constraint), atol=1e-4)
    assert fit.std_errors().isna().iloc[0].tolist() == [False, True, False, False, False]
    for its in (fit, tv.GJR(2, 1, dist="skewt", ar=1, targeting=True).fit(y)):
        close(its.long_run_volatility**2, (its.residuals**2).mean())


def test_a_models_repr_is_its_call_when_it_holds_a_keyword():
    model = tv.CIR().hold(**{"lambda": 0, "kappa": 0.5})
    assert eval(repr(model), {"CIR": tv.CIR}) == model
