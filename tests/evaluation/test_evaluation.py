import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats import diagnostic

import torchvol as tv
from tests.support import TYPICAL, close
from torchvol.evaluation import risk


@pytest.fixture(scope="module")
def result():
    data = (
        tv.GJR(dist="t")
        .simulate(TYPICAL["gjr"] | {"nu": 7.0}, 4000, 4, seed=0)
        .set_axis(pd.bdate_range("2000-01-03", periods=4000))
    )
    models = {"constant": tv.Constant(), "ewma": tv.EWMA(), "true": tv.GJR(dist="t")}
    return tv.backtest(models, data, 1500, refit_every=250, horizon=2, levels=[0.05], paths=2000)


def rows_of(result, model, horizon=None):
    rows = result.forecasts.query("model == @model and series == 0" + " and horizon == @horizon" * bool(horizon))
    return rows.assign(proxy=(rows["realized"] - rows["mean"]) ** 2)


def test_the_true_model_wins_and_its_value_at_risk_has_nominal_coverage(result):
    league = result.league()
    assert league.index[0] == "true"
    assert league["in_set"].tolist() == [True, False, False]
    assert (league["p_value"].iloc[1:] < 0.01).all()
    assert result.rank_sums()["qlike"].to_dict() == {"constant": 12, "ewma": 8, "true": 4}
    tests = result.risk_tests()
    close(tests.loc["true", "rate"].groupby("horizon").mean(), 0.05, 0, 0.008)
    assert tests.loc["true", "christoffersen_p"].min() > 0.001 > tests.loc["constant", "christoffersen_p"].min()
    assert result.confidence_set().loc["true", "included"].all()


def test_losses_by_hand(result):
    rows = rows_of(result, "ewma")
    error = rows["variance"] - rows["proxy"]
    expected = {
        "mean_error": error.mean(),
        "mse": (error**2).mean(),
        "rmse": (error**2).mean() ** 0.5,
        "mae": error.abs().mean(),
    }
    expected |= {"rmspe": ((error / rows["proxy"]) ** 2).mean() ** 0.5, "mape": (error / rows["proxy"]).abs().mean()}
    expected |= {"qlike": (np.log(rows["variance"]) + rows["proxy"] / rows["variance"]).mean(), "count": len(rows)}
    close(result.evaluate().loc[("ewma", 0), list(expected)], list(expected.values()))
    close(result.evaluate(by="year").loc[("ewma", 0), "mae"], error.abs().groupby(rows["target"].dt.year).mean())
    periods = result.evaluate(by={"one": ("2008", "2008"), "both": ("2008-01-01", "2009")}).loc[
        ("ewma", 0), "mean_error"
    ]
    close(periods, [error[rows["target"].dt.year.between(2008, last)].mean() for last in (2008, 2009)])


def test_a_proxy_is_matched_by_target_and_its_scale_is_checked(result):
    proxy = result.forecasts.query("model == 'true' and horizon == 1").pivot(
        index="target", columns="series", values="variance"
    )
    losses = result.evaluate(proxy.iloc[10:], by="horizon").loc[("true", 0, 1)]
    assert (losses["mae"], losses["dropped"]) == (0, 10)
    with pytest.warns(tv.DataWarning, match="scale looks wrong"):
        result.evaluate(proxy / 1e4)
    with pytest.raises(ValueError, match="no column for the series 3"):
        result.evaluate(proxy.iloc[:, :3])


def test_forecast_comparisons_equal_statsmodels_and_arch(result):
    from arch.bootstrap import MCS

    rows = {name: rows_of(result, name, 2) for name in ("constant", "ewma", "true")}
    losses = {name: ((table["variance"] - table["proxy"]) ** 2).to_numpy() for name, table in rows.items()}
    count = len(rows["true"])
    robust = {"cov_type": "HAC", "cov_kwds": {"maxlags": 1 + int(4 * (count / 100) ** (2 / 9))}}
    theirs = sm.OLS(losses["true"] - losses["ewma"], np.ones(count)).fit(
        cov_type="HAC", cov_kwds={"maxlags": int(count**0.5)}
    )
    close(
        result.diebold_mariano("ewma", "mse").loc[("true", 0, 2), ["statistic", "p_value"]],
        [theirs.tvalues[0], theirs.pvalues[0]],
    )
    theirs = sm.OLS(rows["true"]["proxy"].to_numpy(), sm.add_constant(rows["true"]["variance"].to_numpy())).fit(
        **robust
    )
    close(
        result.mincer_zarnowitz().loc[("true", 0, 2)].iloc[:-2],
        [count, *theirs.params, *theirs.bse, theirs.rsquared],
    )
    # At one step the statistic is that of a regression of the relative errors, with their variance under the null.
    first = rows_of(result, "true", 1)
    errors = (first["proxy"] / first["variance"] - 1).to_numpy()
    explained = sm.OLS(errors, sm.add_constant(np.log(first["variance"].to_numpy()))).fit().fittedvalues
    close(result.mincer_zarnowitz().loc[("true", 0, 1), "statistic"], explained @ explained / errors.var())
    theirs = MCS(pd.DataFrame(losses), 0.1, block_size=int(count**0.5) + 1, bootstrap="circular", seed=0)
    theirs.compute()
    close(
        result.confidence_set("mse").xs((0, 2), level=[1, 2])["p_value"],
        theirs.pvalues.loc[list(losses), "Pvalue"],
        0,
        1e-12,
    )


def test_risk_statistics_on_worked_cases():
    breached = np.zeros(250, bool)
    breached[[10, 11, 90, 150, 151, 152, 200]] = True
    close(risk.kupiec(breached, 0.01), stats.power_divergence([7, 243], [2.5, 247.5], lambda_=0).statistic)
    close(risk.independence(breached), stats.chi2_contingency([[238, 4], [4, 3]], False, lambda_=0).statistic)
    zones = [risk.traffic_light(np.arange(250) < count, 0.01) for count in (0, 4, 5, 9, 10)]
    assert zones == ["green", "green", "yellow", "yellow", "red"]
    outcome = np.array([-3.5, 1.0, -2.2, -4.0, -2.9, 0.0])
    theirs = stats.ttest_1samp(outcome[outcome < -2], -2.6, alternative="less")
    close(risk.shortfall_test(outcome, np.full(6, -2.0), np.full(6, -2.6)), [theirs.statistic, theirs.pvalue])


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_descriptive_statistics_equal_scipy_and_statsmodels(stocks):
    for y in (stocks["KO"].to_numpy(), *np.random.default_rng(0).standard_normal((4, 200))):
        row = tv.describe(y, 5).iloc[0]
        close(
            row[["skewness", "kurtosis", "variance"]], [stats.skew(y), stats.kurtosis(y, fisher=False), y.var(ddof=1)]
        )
        references = {
            "jarque_bera": stats.jarque_bera(y),
            "ljung_box_5": diagnostic.acorr_ljungbox(y, [5]).iloc[0],
            "ljung_box_squares_5": diagnostic.acorr_ljungbox((y - y.mean()) ** 2, [5]).iloc[0],
            "arch_lm_5": tuple(diagnostic.het_arch(y - y.mean(), 5))[:2],
            **({"anderson_darling": tuple(diagnostic.normal_ad(y))} if len(y) == 200 else {}),
        }
        for name, expected in references.items():
            close(row[[name, f"{name}_p"]], tuple(expected), 1e-7)


def test_diebolds_correction_restores_the_size_of_ljung_box_under_arch():
    table = tv.describe(tv.ARCH().simulate({"mu": 0, "omega": 1, "alpha": 0.5}, 1000, 400, seed=0), 5)
    assert 0.02 < (table["ljung_box_robust_5_p"] < 0.05).mean() < 0.08 < 0.15 < (table["ljung_box_5_p"] < 0.05).mean()


def test_in_sample_comparisons(stocks):
    data = stocks[["KO", "JPM"]]
    fits = {
        "constant": tv.Constant().fit(data),
        "garch": tv.GARCH().fit(data),
        "markov": tv.MarkovSwitching().fit(data),
    }
    table = tv.compare(fits)
    assert (table.loc["constant", "bic_rank"] == 3).all()
    regression = sm.OLS(fits["garch"].residuals["KO"] ** 2, sm.add_constant(fits["garch"].variance["KO"])).fit()
    close(table.loc[("garch", "KO"), "r2"], regression.rsquared_adj)
    test = tv.likelihood_ratio(fits["constant"], fits["garch"])
    close(test["p_value"], stats.chi2.sf(2 * (fits["garch"].loglik - fits["constant"].loglik), 2))
    assert tv.likelihood_ratio(fits["constant"], fits["markov"])["p_value"].isna().all()
    assert (
        fits["constant"].diagnostics()["ljung_box_squares_5_p"] < fits["garch"].diagnostics()["ljung_box_squares_5_p"]
    ).all()
    with pytest.raises(ValueError, match="other data"):
        tv.compare(fits | {"scaled": tv.GARCH().fit(2 * data)})


def test_realized_variance_by_hand():
    ticks = {"09:00": 0, "09:03": 9, "09:04": 1, "09:10": 3, "09:20": 50, "10:01": 6, "10:07": 10}
    days = [
        pd.Series(ticks).set_axis(pd.to_datetime([f"2024-03-0{day} {time}" for time in ticks])) + 5 * day
        for day in (4, 5)
    ]
    prices, sessions = np.exp(pd.concat(days) / 100), [("9:00", "09:10"), ("10:00", "10:08")]
    within = 1**2 + 2**2 + 0**2 + 4**2
    close(tv.realized_variance(prices, "5min", sessions, breaks=False), [within, within])
    close(tv.realized_variance(prices, "5min", sessions, overnight=True), [np.nan, within + 3**2 + 5**2])
    close(tv.realized_variance(prices.to_frame(), "1min").iloc[0], (np.diff(list(ticks.values())) ** 2).sum())
    with pytest.raises(ValueError, match="more than one a day"):
        tv.realized_variance(prices.resample("D").last())


def test_the_test_and_the_confidence_set_agree_on_losses_that_last():
    """With two models they test the same thing, so their p-values differ only by the bootstrap's noise."""
    for seed in range(4):
        data = tv.GARCH().simulate({"mu": 0, "omega": 0.01, "alpha": 0.04, "beta": 0.95}, 1500, seed=seed)
        result = tv.backtest({"constant": tv.Constant(), "ewma": tv.EWMA(0.97)}, data, 500, refit_every=None)
        close(result.confidence_set()["p_value"].min(), result.diebold_mariano()["p_value"], 0.2, 0.02)
