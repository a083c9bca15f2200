"""What a user sees of a model and of its results."""

import copy
import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest

import torchvol as tv
from tests.support import NAMES, TYPICAL, close, fixed, make, simulated, slow_if_a_variation

every_model = pytest.mark.parametrize("name", slow_if_a_variation(NAMES))


@every_model
def test_a_model_is_small_documented_and_defined_once(name):
    model = make(name)
    fitted = fixed(name, simulated(name, 60)).model
    assert len([attribute for attribute in dir(fitted) if attribute[0] != "_"]) <= 30
    assert [owner.__name__ for owner in type(model).__mro__].count(type(model).__name__) == 1
    equation, options = type(model).__doc__.split("Args:")
    assert "=" in equation or "variance" in equation
    described = {name for line in options.splitlines() for name in line.partition(":")[0].replace(",", " ").split()}
    assert {option.name for option in dataclasses.fields(model) if option.init} <= described
    assert pickle.loads(pickle.dumps(fitted)) == copy.deepcopy(fitted) == fitted


@pytest.mark.parametrize("base", [tv.GARCH, tv.GJR])
def test_a_subclass_with_its_own_recursion_inherits_no_forecast_of_the_old_one(base):
    class Damped(base):
        def recursion(self, e, h, p):
            return super().recursion(e / 2, h, p)

    data, name = simulated("gjr", 500), base.__name__.lower()
    quartered = {key: value / 4 if key in ("alpha", "gamma") else value for key, value in TYPICAL[name].items()}
    own, plain = Damped().fix(data, TYPICAL[name]), base().fix(data, quartered)
    close(own.loglik, plain.loglik)
    close(own.forecast(5)["variance"], plain.forecast(5)["variance"], 0.01)
    assert Damped().fit(data).converged.all()


@pytest.mark.parametrize(
    ("name", "persistence", "variance"),
    slow_if_a_variation(
        [
            ("constant", 0, 1.5),
            ("ewma", 1, np.nan),
            ("garch", 0.95, 1),
            ("gjr", 0.95, 1),
            ("component", 0.99, 1),
            ("har", 0.8, 1),
            ("nelson-siegel", np.exp(-0.3 / 12), 1 / 0.6 + 1.5**2 / 1.6),
            ("markov", 0.93, 5 / 7 * 0.6 + 2 / 7 * 4 + 10 / 49 * 0.3**2),
            ("sv", 0.95, np.exp(0.2 + 0.25**2 / (2 * (1 - 0.95**2)))),
            ("vasicek", np.exp(-0.3 / 12), 1.5**2 / 0.6),
            ("cir", np.exp(-0.4 / 12), 1e4 * 0.05 * 0.07**2 / 0.8),
        ]
    ),
)
def test_persistence_and_the_long_run_follow_their_formulas(name, persistence, variance):
    fit = fixed(name, simulated(name, 100))
    close(fit.persistence, persistence)
    close(fit.long_run_volatility**2, variance)
    if 0 < persistence < 1:
        close(persistence**fit.half_life, 0.5)
    else:
        assert fit.half_life.iloc[0] == (np.inf if persistence else 0)


@pytest.mark.parametrize(
    "name",
    slow_if_a_variation(
        ["egarch", "aparch", "figarch", "realized-garch", "log-har", "gray", "klaassen", "haas", "level-garch", "grs"]
    ),
)
def test_the_long_run_volatility_is_that_of_long_paths(name):
    model, paths = make(name), make(name).simulate(TYPICAL[name], 3000, 100, seed=1)
    moves = paths.diff() if model.takes == "rates" else paths
    close(fixed(name, simulated(name, 100)).long_run_volatility, moves.stack().std(), 0.05)


@pytest.mark.parametrize("kind", ["klaassen", "haas"])
def test_a_regime_models_persistence_is_the_rate_at_which_forecasts_settle(kind):
    p = {"omega_1": 0.05, "omega_2": 0.2, "alpha_1": 0.01, "alpha_2": 0.06, "beta_1": 0.85, "beta_2": 0.92}
    calm = simulated("constant", 100)[0]
    data = pd.DataFrame({"calm": calm, "shaken": calm.mask(calm.index == 99, 30.0)})
    fit = tv.MSGARCH(kind, mean="zero").fix(data, p | {"p_12": 0.3, "p_21": 0.3})
    gap = (
        fit.forecast(40, paths=20_000)
        .pivot(index="horizon", columns="series", values="variance")
        .diff(axis=1)
        .iloc[:, 1]
    )
    close(fit.persistence, (gap[40] / gap[25]) ** (1 / 15), 0.003)


@pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")
def test_results_show_as_html_in_which_names_stay_text():
    data = simulated("garch", 300, 70).rename(columns={0: "<b>x"})
    one = tv.GARCH().fit(data.iloc[:, :1])
    assert all(word in one.summary() for word in ("estimate", "std error", "persistence", "half-life", "long-run"))
    results = [one, one.summary(), tv.GARCH().fit(data.iloc[:, :2]), tv.GARCH().fit(data)]
    results += [tv.SV().sample(data.iloc[:, :1], 8, 2, 1), tv.backtest({"<b>x": tv.EWMA()}, data[1], 290)]
    for result in results:
        page = result._repr_html_()
        assert ("<table" in page, "&lt;b&gt;x" in page, "<b>" in page) == (True, True, False)
