"""Realized GARCH and HAR, and the realized variance that they are given."""

import numpy as np
import pandas as pd
import pytest
from arch.univariate import HARX
from scipy import stats

import torchvol as tv
from tests.support import TYPICAL, close, more_models, nudged

P = TYPICAL["realized-garch"]
pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")


@pytest.fixture(scope="module")
def pair():
    dates = pd.bdate_range("2020-01-01", periods=500)
    tables = (tv.RealizedGARCH().simulate(P, 500, 2, seed=1, what=what) for what in ("returns", "realized"))
    return [nudged(table).set_axis(dates).set_axis(["a", "b"], axis=1) for table in tables]


@pytest.mark.parametrize(
    ("key", "model"),
    [("real11_sp500_sample", tv.RealizedGARCH(mean="zero")), ("har", tv.HAR()), ("har_log", tv.HAR(log=True))],
)
def test_reference_values(key, model):
    entry, table = more_models(key)
    y, rv = table["open_close"].where(table["rv"].notna()), table["rv"]
    fit = model.fit(y, realized=rv)
    for result in (fit, model.fix(y, entry["params"], realized=rv)):
        close(result.loglik, entry["loglik"], atol=2e-6)
    close(fit.params.iloc[0], pd.Series(entry["params"])[model.param_names], atol=2e-6)
    if "returns_only_loglik" in entry:
        with pytest.warns(tv.EstimationWarning, match="only their parts for the returns"):
            ranking = tv.compare({"realized": fit, "plain": tv.GARCH().fit(y)})
        close(ranking["loglik"].iloc[0], entry["returns_only_loglik"], atol=1e-3)


def test_realized_garch_equals_a_plain_loop(pair):
    y, rv = (table["a"].to_numpy() for table in pair)
    e, total = y - P["mu"], 0.0
    log_h, before = np.log(np.mean(e**2)), np.log(rv).mean()
    for shock, log_x in zip(e, np.log(rv), strict=True):
        log_h, before = P["omega"] + P["beta"] * log_h + P["gamma"] * before, log_x
        z = shock / np.exp(log_h / 2)
        u = log_x - P["xi"] - P["phi"] * log_h - P["tau1"] * z - P["tau2"] * (z**2 - 1)
        total += stats.norm.logpdf(z) - log_h / 2 + stats.norm.logpdf(u, scale=P["sigma_u"])
    close(tv.RealizedGARCH().fix(y, P, realized=rv).loglik, total, 1e-12)


@pytest.mark.parametrize("log", [False, True])
def test_har_equals_arch(pair, log):
    y, rv = (table["a"] for table in pair)
    theirs, ours = HARX(np.log(rv) if log else rv, lags=[1, 5, 22]).fit(), tv.HAR(log=log).fit(y, realized=rv)
    close(ours.params.iloc[0], theirs.params)
    close(ours.loglik, theirs.loglikelihood, 1e-11)
    ahead = theirs.forecast(horizon=30)
    wanted = np.exp(ahead.mean + ahead.variance / 2) if log else ahead.mean
    close(ours.forecast(30)["variance"], wanted.iloc[-1])


def test_har_takes_regressors(pair):
    y, rv = (table["a"] for table in pair)
    other = pair[1][["b"]].shift(fill_value=1.0)
    close(tv.HAR().fit(y, variance_x=other, realized=rv).params.iloc[0], HARX(rv, other, [1, 5, 22]).fit().params)


@pytest.mark.parametrize("model", [tv.RealizedGARCH(), tv.HAR(), tv.HAR(log=True)], ids=repr)
def test_exact_forecasts_are_the_mean_of_simulated_variances(pair, model):
    fit = model.fit(pair[0]["a"], realized=pair[1]["a"])
    close(fit.simulate(12, 40_000, seed=0, what="variance").mean(axis=1), fit.forecast(12)["variance"], 0.015)


def test_a_forecast_that_is_not_positive_is_withheld(pair):
    p = {"const": -50.0, "mean1": 0.1, "mean5": 0.1, "mean22": 0.1, "sigma2": 1.0}
    with pytest.warns(tv.EstimationWarning, match="are NaN"):
        assert tv.HAR().fix(pair[0], p, realized=pair[1]).forecast()["variance"].isna().all()


@pytest.mark.parametrize("model", [tv.RealizedGARCH(), tv.HAR(log=True)], ids=repr)
def test_updates_and_backtests_agree_and_see_no_later_realized_variance(pair, model, tmp_path):
    y, rv = pair
    models = {"realized": model, "garch": tv.GARCH()}
    result = tv.backtest(models, y, 480, refit_every=None, realized=rv[["b", "a"]], out=tmp_path)
    last = result.forecasts.query("model == 'realized' and target == target.max()")
    fit = model.fit(y[:480], realized=rv)
    for updated in (
        fit.update(y[480:499], realized=rv[480:499]),
        fit.update(y[:498], realized=rv).update(y.iloc[498], realized=rv.iloc[498]),
    ):
        close(updated.forecast()["variance"], last["variance"], 1e-4)
    later = tv.backtest(models, y, 480, refit_every=None, realized=pd.concat([rv[:490], 3 * rv[490:]])).forecasts
    is_same = np.isclose(later["variance"], result.forecasts["variance"], 1e-12)
    assert (is_same == ((later["origin"] < y.index[490]) | (later["model"] == "garch"))).all()

    pd.testing.assert_frame_equal(tv.load(tmp_path).evaluate(), result.evaluate(rv))
    with pytest.raises(ValueError, match="other data"):
        tv.backtest(models, y, 480, refit_every=None, realized=1.1 * rv, out=tmp_path)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rv: None, "needs each date's realized variance"),
        (lambda rv: rv.drop(rv.index[7]), "missing for a at 2020-01-10"),
        (lambda rv: rv.assign(b=rv["b"].mask(rv.index == "2020-01-10", 0.0)), "not positive for b at 2020-01-10"),
        (lambda rv: rv.shift(900, "B"), "none of the data's dates"),
        (lambda rv: rv[["a"]], "no column for the series b"),
        (lambda rv: rv.to_numpy()[1:], "499 rows, but needs 500"),
        (lambda rv: rv / 1e4, "other units"),
        (lambda rv: rv * 252, "other units"),
    ],
)
def test_a_bad_realized_variance_is_explained(pair, spoil, message):
    y, rv = pair
    for call in (
        tv.RealizedGARCH().fit,
        tv.HAR().fit,
        lambda y, realized: tv.backtest(tv.HAR(), y, 400, realized=realized),
    ):
        with pytest.raises(ValueError, match=message):
            call(y, realized=spoil(rv))


def test_options_that_do_not_go_together_are_refused(pair):
    with pytest.raises(ValueError, match="GARCH takes no realized variance"):
        tv.GARCH().fit(pair[0], realized=pair[1])
    with pytest.raises(ValueError, match="leave out dist"):
        tv.HAR(dist="t")
    with pytest.raises(ValueError, match="score the same observations"):
        tv.likelihood_ratio(tv.GARCH().fit(pair[0]), tv.RealizedGARCH().fit(pair[0], realized=pair[1]))


@pytest.fixture(scope="module")
def measured():
    true = TYPICAL["realized-garch"] | {"omega": 0.11, "beta": 0.56, "gamma": 0.42}
    return [tv.RealizedGARCH().simulate(true, 1500, seed=0, what=what)[0] for what in ("returns", "realized")]


def test_an_explosive_har_is_restricted_least_squares_at_a_persistence_of_one(measured):
    returns, realized = (series.iloc[:300].copy() for series in measured)
    realized.iloc[-8:] *= 1.8 ** np.arange(1, 9)
    with pytest.warns(tv.EstimationWarning, match="persistence has reached 1"):
        fit = tv.HAR((1, 2)).fit(returns, realized=realized)
    x = realized.to_numpy()
    last, mean = x[1:-1], (x[1:-1] + x[:-2]) / 2
    (slope, constant), squares = np.polyfit(last - mean, x[2:] - mean, 1, full=True)[:2]
    close(fit.params.iloc[0], [constant, slope, 1 - slope, squares[0] / 298], 1e-7)
    assert fit.status.iloc[0] == "boundary"


@pytest.mark.filterwarnings("error::torchvol.DataWarning")
def test_a_volatility_is_not_taken_for_a_variance(measured):
    returns, realized = measured
    tv.HAR((1, 2)).fit(returns, realized=realized)
    for volatility in (np.sqrt(realized), np.sqrt(252 * realized)):
        with pytest.warns(tv.DataWarning, match="volatility"):
            tv.HAR((1, 2)).fit(returns, realized=volatility)


def test_update_refuses_a_revised_realized_variance_or_regressor(measured):
    returns, realized = (series.set_axis(pd.bdate_range("2015", periods=1500)).iloc[:200] for series in measured)
    revised = realized.where(realized.index != realized.index[-2], 9.0)
    for model, name in ((tv.HAR((1, 2)), "realized"), (tv.Constant(), "x")):
        fit = model.fit(returns[:-1], **{name: realized})
        assert fit.update(returns[-5:], **{name: realized[-5:]}).nobs.iloc[0] == fit.nobs.iloc[0] + 1
        with pytest.raises(ValueError, match="at 2015-10-06; use fix"):
            fit.update(returns[-5:], **{name: revised[-5:]})


@pytest.mark.slow
def test_an_infinite_shortfall_comes_with_a_warning(measured):
    fit = tv.RealizedGARCH(dist="t").fix(measured[0], TYPICAL["realized-garch"] | {"nu": 6.0}, realized=measured[1])
    with pytest.warns(tv.EstimationWarning, match="shortfall beyond one step is infinite"):
        fit.forecast(2, [0.01])
