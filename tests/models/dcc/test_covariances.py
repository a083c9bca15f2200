"""What a portfolio manager asks of a fit: covariances over time, given parameters, cash and stale holdings."""

import numpy as np
import pandas as pd
import pytest

import torchvol as tv
from tests.support import close
from torchvol.cli import main


@pytest.fixture(scope="module")
def returns(stocks):
    return stocks[["KO", "JPM", "AMD"]].iloc[-600:]


@pytest.fixture(scope="module")
def fit(returns):
    return tv.DCC().fit(returns)


def test_the_covariance_over_a_horizon_is_that_of_simulated_sums(fit):
    sums = fit.simulate(5, 100_000, seed=0).sum().to_numpy().reshape(3, -1)
    close(fit.covariance_matrix(horizon=5), np.cov(sums), 0.04)
    close(fit.covariance_matrix(horizon=5).mean(axis=None), fit.forecast(5)["variance"].sum())


def test_a_past_dates_covariance_is_the_one_forecast_then(returns):
    earlier = tv.DCC().fit(returns.iloc[:-30])
    later = earlier.update(returns)
    for horizon in (1, 7):
        close(later.covariance_matrix(returns.index[-30], horizon=horizon), earlier.covariance_matrix(horizon=horizon))


def test_all_dates_matrices_are_each_dates_own(returns):
    gappy = returns.copy()
    gappy.iloc[[-4, -3], 0] = np.nan
    gappy.iloc[:-200, 2] = np.nan
    fit = tv.DCC().fit(gappy)
    table = fit.covariance_matrices(gappy.index[-205])
    assert len(table) == 3 * 205
    for date in gappy.index[[-205, -199, -4, -3, -1]]:
        close(table.loc[date], fit.covariance_matrix(date))


def test_fix_runs_an_earlier_fits_parameters_over_revised_data(fit, returns, tmp_path):
    close(tv.DCC().fix(returns, fit).forecast(3)["variance"], fit.forecast(3)["variance"])
    revised = returns.copy()
    revised.iloc[-2, 0] += 5
    again = tv.DCC().fix(revised, fit.params, margins=fit.margins.params)
    assert again.covariance_matrix().loc["KO", "KO"] > 1.2 * fit.covariance_matrix().loc["KO", "KO"]
    again.save(tmp_path)
    close(tv.load(tmp_path).covariance_matrix(), again.covariance_matrix())
    for params, message in (({"a": 0.5, "b": 0.6}, "at most 1"), ({"a": 0.1}, "must have a, b")):
        with pytest.raises(ValueError, match=message):
            tv.DCC().fix(returns, params)


@pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")
def test_cash_adds_no_risk(fit, returns):
    with_cash = tv.DCC().fit(returns.assign(cash=0.0))
    weights = {"KO": 0.3, "JPM": 0.3}
    found, wanted = (
        its.forecast(2, [0.01], weights=held, paths=200)
        for its, held in ((with_cash, weights | {"cash": 0.4}), (fit, weights))
    )
    pd.testing.assert_frame_equal(found, wanted, rtol=1e-5)
    assert (with_cash.covariance_matrix()["cash"] == 0).all()
    assert with_cash.simulate(2, 5, weights=weights | {"cash": 0.4}).notna().all(axis=None)
    assert with_cash.risk_contributions(weights | {"cash": 0.4}).loc["cash", "share"] == 0


def test_a_stale_holding_is_named(returns):
    late = returns.copy()
    late.iloc[-8:, 2] = np.nan
    with pytest.warns(tv.EstimationWarning, match="some holdings are stale: AMD"):
        tv.DCC().fit(late).forecast()


def test_a_dividend_does_not_stop_an_update():
    prices = tv.datasets.load("stocks").loc["2021":, ["KO", "JPM"]]
    fit = tv.DCC().fit(tv.log_returns(prices.iloc[:-1]))
    prices.iloc[:-1, 0] *= 0.993
    returns = tv.log_returns(prices)
    close(fit.update(returns).covariance_matrix(), fit.update(returns.iloc[-1:]).covariance_matrix())


def test_the_command_line_fails_for_a_portfolio_without_a_forecast_and_warns_of_added_log_returns(tmp_path, capsys):
    prices = tv.datasets.load("stocks").loc["2015":"2016", ["AMD", "XOM", "KO"]]
    prices.assign(KO=prices["KO"].iloc[-4:]).to_csv(tmp_path / "prices.csv")
    common = [str(tmp_path / "prices.csv"), "-m", "dcc", "--weights", str(tmp_path / "book.csv")]
    (tmp_path / "book.csv").write_text("AMD,0.9\nKO,0.1", "utf-8")
    assert main(["fit", *common]) == 1
    assert "error: dcc has no forecast for portfolio" in capsys.readouterr().err
    (tmp_path / "book.csv").write_text("AMD,-1", "utf-8")
    assert main(["backtest", *common, "--window", "250", "--refit-every", "0"]) == 0
    assert "-42.1% for portfolio at 2016-04-22, when it really made -52.3%" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore")
def test_cash_has_no_risk_even_where_nothing_could_be_fitted(returns):
    new = returns.iloc[:, 0].where(returns.index > returns.index[-6])
    fit = tv.DCC().fit(pd.DataFrame({"cash": 0.0, "new": new}))
    table = fit.forecast(2, [0.01], weights={"safe": {"cash": 1.0}, "mixed": {"cash": 0.5, "new": 0.5}})
    numbers = table.set_index("series")[["mean", "variance", "var_0.01", "es_0.01"]]
    assert (numbers.loc["safe"] == 0).all(axis=None)
    assert numbers.loc["mixed"].isna().all(axis=None)


@pytest.mark.filterwarnings("ignore")
def test_a_fit_to_no_returns_at_all_has_its_reasons(returns):
    assert tv.DCC().fit(returns * np.nan).reasons.str.contains("too_short").all()


@pytest.mark.filterwarnings("ignore")
def test_a_margin_that_ran_out_of_iterations_has_no_part_in_the_correlations(returns):
    fit = tv.DCC().fit(returns, max_iterations=1)
    assert (fit.margins.status == "max_iterations").all()
    assert fit.params.isna().all()
    assert fit.forecast()["variance"].isna().all()
