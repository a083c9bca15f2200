"""Regimes whose transitions are driven by regressors."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import torchvol as tv
from tests.support import TYPICAL, close, make, nudged, simulated, slow_if_a_variation

LOGITS = {"stay_1": 3.0, "stay_2": 2.0, "stay_fear_1": -1.2, "stay_fear_2": 0.8}
P = {"mu_1": 0.1, "mu_2": -0.2, "omega_1": 0.5, "omega_2": 4.0, **LOGITS}
FEAR = pd.DataFrame({"fear": np.random.default_rng(0).standard_normal(1500)})
pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")


@pytest.fixture(scope="module")
def y():
    return nudged(tv.MarkovSwitching().simulate(P, 1500, seed=1, transition_x=FEAR)[0])


def test_it_equals_statsmodels_and_recovers_its_parameters(y, tmp_path):
    short = y.where(y.index < 900).rename("short")
    tv.MarkovSwitching().fit(pd.concat([short, y], axis=1), transition_x=FEAR).save(tmp_path)
    fit = tv.load(tmp_path)
    assert ((fit.params.loc[0] - pd.Series(P)).abs() < 3.5 * fit.std_errors().loc[0]).all()
    for name, rows in ((0, 1500), ("short", 900)):
        p = fit.params.loc[name]
        peer = MarkovRegression(y[:rows], 2, switching_variance=True, exog_tvtp=np.c_[np.ones(rows), FEAR[:rows]])
        at = [p.stay_1, -p.stay_2, p.stay_fear_1, -p.stay_fear_2, p.mu_1, p.mu_2, p.omega_1, p.omega_2]
        theirs = peer.smooth(at)
        close(fit.loglik[name], theirs.llf, 1e-11)
        close(fit.probabilities()[name][:rows], theirs.smoothed_marginal_probabilities, atol=1e-10)
        assert peer.fit(at, em_iter=0).llf < fit.loglik[name] + 1e-6


@pytest.mark.parametrize("name", slow_if_a_variation(["klaassen", "grs"]))
def test_slopes_of_zero_give_the_constant_chain(name):
    model, data, p = make(name), simulated(name, 80), dict(TYPICAL[name])
    plain = model.fix(data, p)
    stays = {f"stay_{k}": np.log(1 / p.pop(move) - 1) for k, move in ((1, "p_12"), (2, "p_21"))}
    driven = model.fix(data, p | stays | {"stay_fear_1": 0, "stay_fear_2": 0}, transition_x=FEAR[:80])
    close(driven.loglik, plain.loglik, 1e-12)
    close(driven.most_likely_path(), plain.most_likely_path())
    close(driven.durations, plain.durations)
    close(driven.forecast(3, transition_x=FEAR[:3])["variance"], plain.forecast(3)["variance"])


def test_forecasts_follow_the_future_regressors(y):
    fit, ahead = tv.MarkovSwitching().fix(y, P, transition_x=FEAR), pd.DataFrame({"fear": [3.0, -2.0, 4.0]})
    chances, wanted = fit.probabilities("filtered").iloc[-1].to_numpy(), []
    for fear in ahead["fear"]:
        first, second = 1 / (1 + np.exp(-3 + 1.2 * fear)), 1 / (1 + np.exp(-2 - 0.8 * fear))
        wanted.append(chances := chances @ [[first, 1 - first], [1 - second, second]])
    forecast = fit.forecast(3, transition_x=ahead)
    close(forecast.filter(like="probability"), wanted)
    close(fit.simulate(3, 40_000, 0, transition_x=ahead).var(axis=1), forecast["variance"], 0.05)


@pytest.mark.slow
def test_a_constant_column_is_the_intercept_and_a_prior_tames_the_slopes(y):
    plain, padded = (tv.MarkovSwitching().fit(y, transition_x=x) for x in (FEAR, FEAR.assign(one=1.0)))
    close(padded.aic, plain.aic)
    tamed = tv.MarkovSwitching(regularize=True).fit(y, transition_x=FEAR)
    assert plain.params["stay_fear_1"].iloc[0] < tamed.params["stay_fear_1"].iloc[0] < 0


@pytest.mark.parametrize("model", [tv.MarkovSwitching(3), tv.GARCH(), tv.GRS(transitions="level")], ids=repr)
def test_it_needs_two_regimes(y, model):
    with pytest.raises(ValueError, match="two Markov regimes"):
        model.fit(y + 50, transition_x=FEAR)


@pytest.mark.parametrize(
    ("model", "argument"), [(tv.MarkovSwitching(), "transition_x"), (tv.GARCH(), "variance_x"), (tv.GARCH(), "x")]
)
def test_a_backtest_with_regressors_equals_fits_and_sees_only_the_next_row(y, model, argument):
    def run(x, **options):
        models = {"with": model, "without": model}
        return tv.backtest(models, y[:1010], 1000, refit_every=5, inputs={"with": {argument: x}}, **options).forecasts

    x = FEAR**2
    forecasts = run(x)
    fit = model.fit(y[5:1005], **{argument: x}).update(y[1005:1008], **{argument: x[1005:1008]})
    close(forecasts.iloc[8][["mean", "variance"]], fit.forecast(**{argument: x[1008:1009]}).iloc[0, 3:5], 1e-3, 1e-5)
    changed = run(pd.concat([x[:1007], x[1007:] + 1]))
    is_same = np.isclose(changed[["mean", "variance"]], forecasts[["mean", "variance"]], 1e-12, 0).all(-1)
    assert is_same.tolist() == [True] * 7 + [False] * 3 + [True] * 10
    with pytest.raises(ValueError, match="needs horizon=1"):
        run(x, horizon=2)
    with pytest.raises(ValueError, match="inputs names the model 'other'"):
        tv.backtest(model, y, 1000, inputs={"other": {argument: x}})
