"""Cases that must not give a wrong number under a good status."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import torchvol as tv
from tests.support import TYPICAL, close, simulated


@pytest.fixture(scope="module")
def measured():
    true = TYPICAL["realized-garch"] | {"omega": 0.11, "beta": 0.56, "gamma": 0.42}
    return [tv.RealizedGARCH().simulate(true, 1500, seed=0, what=what)[0] for what in ("returns", "realized")]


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


@pytest.mark.slow
def test_figarch_without_long_memory_is_on_a_bound(stocks):
    fit = tv.FIGARCH(dist="t").fit(stocks[["AAPL", "HD", "JNJ"]].iloc[-1000:])
    at_zero = fit.params["d"] < 1e-5
    assert at_zero.any()
    assert fit.reasons[at_zero].str.contains("d is at its lower limit").all()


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


@pytest.mark.filterwarnings("error::torchvol.EstimationWarning")
def test_a_level_beyond_the_sample_or_the_paths_gets_a_warning():
    returns = simulated("garch", 110, 2)
    fit = tv.GARCH().fit(returns[:100])
    fit.forecast(2, [0.01], shocks="empirical", paths=100)
    for call in (
        lambda: fit.forecast(1, [0.001], shocks="empirical"),
        lambda: fit.forecast(2, [0.001], paths=500),
        lambda: tv.backtest(tv.GARCH(), returns, 100, levels=[0.001], shocks="empirical"),
        lambda: tv.CCC().fit(returns).forecast(1, [0.001], shocks="empirical"),
    ):
        with pytest.warns(tv.EstimationWarning, match="can't show the level 0.001"):
            call()


def test_a_wrong_price_and_a_jump_after_stale_quotes_are_named(stocks):
    prices = np.exp(stocks[["KO", "PEP", "JNJ"]].iloc[-300:].cumsum() / 100)
    prices.iloc[100, 0] /= 2
    prices.iloc[200:207, 1] = prices.iloc[199, 1]
    prices.iloc[207:, 1] *= 1.15
    with pytest.warns(tv.DataWarning) as said:
        tv.log_returns(prices)
    text = " ".join(str(warning.message) for warning in said)
    assert f"undone by the next: KO at {prices.index[100]:%Y-%m-%d}." in text
    assert f"run of zero returns: PEP at {prices.index[207]:%Y-%m-%d}." in text
    assert "JNJ" not in text


@pytest.mark.parametrize("name", ["model", "series", "start", "origin", "status", "loglik"])
def test_a_regressor_cannot_take_a_column_of_a_backtests_fits(name):
    returns = simulated("garch", 110)
    with pytest.raises(ValueError, match=f"'{name}', which is a column of fits"):
        tv.backtest({"garch": tv.GARCH()}, returns, 100, inputs={"garch": {"x": returns.set_axis([name], axis=1)}})


def test_a_models_repr_is_its_call_when_it_holds_a_keyword():
    model = tv.CIR().hold(**{"lambda": 0, "kappa": 0.5})
    assert eval(repr(model), {"CIR": tv.CIR}) == model


def test_a_record_batch_is_read_as_its_table():
    table = pa.Table.from_pandas(simulated("garch", 110, 2).add_prefix("s"))
    assert tv.GARCH().fit(table.to_batches()[0]).params.equals(tv.GARCH().fit(table).params)


def test_a_level_egarch_simulation_without_burn_in_starts_at_its_usual_variance():
    p = TYPICAL["level-egarch"]
    first = tv.LevelGARCH("egarch").simulate(p, 1, initial=5.0, what="variance").iloc[0, 0]
    close(first, 5.0 * np.exp(p["omega"] / (1 - p["beta"])))
