"""PanelVolatility."""

import numpy as np
import pandas as pd
import pytest

import torchvol as tv
from tests.models.panel.plain import Plain
from tests.support import close, nudged

pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.DataWarning")
MODEL = tv.PanelVolatility()


@pytest.fixture(scope="module")
def few(stocks):
    return stocks.iloc[-700:, :6]


@pytest.mark.parametrize("with_realized", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_fit_and_its_forecasts_match_plain_numpy(few, with_realized):
    returns = few.iloc[-420:].copy()
    returns.iloc[300, 2] = 80.0
    realized = 0.5 + 0.6 * returns**2 + 0.2 * returns.shift().fillna(0) ** 2 if with_realized else None
    plain = Plain(returns, realized)
    fit = MODEL.fit(returns, realized=realized)
    width = plain.x.shape[-1]
    first, cases = plain.fit(1, 1)
    close(fit.coefficients[1], first, atol=2e-5)
    c = first[width:]
    knots = {1: first[:width]}
    for knot, span in {3: (2, 4), 9: (5, 13), 27: (14, 40)}.items():
        knots[knot] = plain.fit(*span)[0]
        knots[knot][0] -= np.log(np.exp(cases[:, width:] @ c).mean())
    forecasts = fit.forecast(140)
    # These rows are too few for the further knots, which repeat the last one.
    for ahead in (1, 2, 22, 60, 61, 70, 140):
        b = [np.interp(np.log(ahead), np.log(list(knots)), values) for values in np.array(list(knots.values())).T]
        wanted = plain.level[-1] ** 2 * np.exp(plain.x[-1] @ b + plain.calendar(-1, ahead) @ c)
        close(forecasts.query("horizon == @ahead")["variance"], wanted, 5e-5)
    close(
        fit.variance.iloc[-1], plain.level[-2] ** 2 * np.exp(plain.x[-2] @ knots[1] + plain.calendar(-2, 1) @ c), 5e-5
    )


def test_the_value_at_risk_is_that_of_the_past_standardized_returns(few):
    fit = MODEL.fit(few)
    z = np.sort(fit.standardized_residuals.iloc[22:].to_numpy().ravel())
    forecast = fit.forecast(1, [0.05])
    close(forecast["var_0.05"] / forecast["variance"] ** 0.5, z[len(z) // 20], 0.01)
    close(forecast["es_0.05"] / forecast["variance"] ** 0.5, z[: len(z) // 20].mean(), 0.01)


def test_every_horizon_has_a_positive_variance_and_a_tail(few):
    table = MODEL.fit(few).forecast(2000, [0.01])
    assert table["variance"].between(0.1, 100).all()
    assert ((table["es_0.01"] < table["var_0.01"]) & (table["var_0.01"] < 0)).all()


@pytest.mark.parametrize(("horizon", "refit_every"), [(1, 1), (22, 7), (70, 30)])
def test_later_rows_leave_earlier_forecasts_as_they_were(few, horizon, refit_every):
    returns = few.copy()
    returns.iloc[:130, 0] = returns.iloc[300:310, 1] = np.nan
    changed = returns.copy()
    changed.iloc[600:] = 3 * returns.iloc[600:].to_numpy()[::-1]
    options = {"refit_every": refit_every, "horizon": horizon, "levels": [0.05]}
    before, after = (tv.backtest(MODEL, data, 450, **options).forecasts for data in (returns, changed))
    is_past = before["origin"] < returns.index[600]
    numbers = ["variance", "var_0.05", "es_0.05"]
    assert before[numbers].notna().all(axis=None)
    close(after.loc[is_past, numbers], before.loc[is_past, numbers], 1e-9)
    assert not np.allclose(after.loc[~is_past, numbers], before.loc[~is_past, numbers])


def test_a_backtests_forecasts_are_those_of_a_fit_that_is_updated(few):
    forecasts = tv.backtest(MODEL, few, 600, refit_every=50, horizon=5, levels=[0.05]).forecasts
    fit = MODEL.fit(few.iloc[:600])
    close(forecasts[forecasts["origin"] == few.index[599]]["es_0.05"], fit.forecast(5, [0.05])["es_0.05"], 1e-5)
    later = fit.update(few.iloc[:620]).forecast(5)
    close(forecasts[forecasts["origin"] == few.index[619]]["variance"], later["variance"], 1e-5)


@pytest.mark.parametrize("fault", ["bad tick", "stale quotes", "halt", "zeros"])
def test_one_stocks_fault_does_not_spoil_the_others(stocks, fault):
    clean = stocks.iloc[-900:, :12]
    broken = clean.copy()
    if fault == "bad tick":
        broken.iloc[700:702, 0] = [460.0, -460.0]
    elif fault == "zeros":
        broken.iloc[400:, 0] = 0.0
    else:
        broken.iloc[640:700, 0] = np.nan if fault == "halt" else 0.0
        broken.iloc[700, 0] = 62.0
    options = {"refit_every": 40, "horizon": 22, "levels": [0.01]}
    good, bad = (
        tv.backtest(MODEL, data, 600, **options).forecasts.query("series != 'AAPL'") for data in (clean, broken)
    )
    ratios = np.abs(np.log(bad[["variance", "es_0.01"]].to_numpy() / good[["variance", "es_0.01"]].to_numpy()))
    assert ratios.mean(0).max() < 0.05
    assert np.quantile(ratios, 0.999) < 0.3


def test_series_that_are_new_empty_or_constant_get_their_due(few):
    returns = few.assign(flat=0.0, empty=np.nan, new=few["AMD"].iloc[-30:], newest=few["AMD"].iloc[-22:])
    with pytest.warns(tv.EstimationWarning, match="did not converge"):
        fit = MODEL.fit(returns.iloc[:-5])
    assert fit.status.iloc[-4:].tolist() == ["constant", "too_short", "converged", "too_short"]
    assert fit.forecast()["variance"].notna().tolist() == fit.converged.tolist()
    close(fit.params.iloc[0], MODEL.fit(few.iloc[:-5]).params.iloc[0], atol=0.02)
    assert fit.update(returns).forecast().set_index("series")["variance"]["newest"] > 0
    for rows in (returns.iloc[:25], returns * np.nan):
        with pytest.warns(tv.EstimationWarning):
            assert not MODEL.fit(rows).converged.any()


@pytest.mark.parametrize(
    ("change", "message", "kept"),
    [
        (lambda r: r.iloc[:, :2], "common terms: they need 4 series", tv.PanelVolatility(common=False)),
        (lambda r: r.reset_index(drop=True), "no dates", tv.PanelVolatility(calendar=False)),
        (
            lambda r: r.set_axis(pd.date_range("1960", periods=700, freq="MS")),
            "not daily",
            tv.PanelVolatility(calendar=False),
        ),
        (lambda r: r.set_axis(pd.date_range("2020", periods=700)), "weekends", tv.PanelVolatility(calendar=False)),
    ],
)
def test_it_drops_the_terms_that_the_data_cannot_support_and_says_so(few, change, message, kept):
    with pytest.warns(tv.EstimationWarning, match=message):
        assert MODEL.fit(change(few)).model == kept
    with pytest.warns(tv.EstimationWarning, match=message):
        result = tv.backtest({"ewma": tv.EWMA(), "panel": MODEL}, change(few), 650, refit_every=None)
    assert result.forecasts["variance"].notna().all()


def test_the_units_and_the_order_of_the_series_do_not_matter(few):
    scales = 10.0 ** np.arange(-3, 3)
    fit, other = MODEL.fit(few), MODEL.fit((few * scales).iloc[:, ::-1])
    close(other.variance[few.columns] / scales**2, fit.variance, 1e-5)


def test_a_realized_variance_may_have_gaps_and_zeros_and_is_then_needed(few, tmp_path):
    realized = (few**2).rolling(2).mean().mask(few.abs() < 0.1, 0.0)
    realized.iloc[-50:, 0] = realized.iloc[:, 1] = np.nan
    MODEL.fit(few.iloc[:-5], realized=realized).save(tmp_path)
    fit = tv.load(tmp_path)
    with pytest.raises(ValueError, match="needs each date's realized variance"):
        fit.update(few)
    ratio = fit.update(few, realized=realized).forecast()["variance"] / MODEL.fit(few).forecast()["variance"]
    assert ratio.between(0.6, 1.6).all()
    with pytest.raises(ValueError, match="without realized variances"):
        MODEL.fit(few.iloc[:-5]).update(few, realized=realized)


def test_it_says_what_a_regression_lacks(few):
    for call in (lambda: MODEL.hold(yearly=0), lambda: MODEL.fit(few).simulate(5), lambda: tv.DCC(MODEL)):
        with pytest.raises(TypeError, match="PanelVolatility"):
            call()


@pytest.mark.slow
def test_the_standard_errors_are_the_spread_of_the_estimates():
    params = {"mu": 0, "omega": 0.05, "alpha": 0.08, "beta": 0.87}
    model = tv.PanelVolatility(common=False, calendar=False)
    fits = [model.fit(tv.GARCH().simulate(params, 1500, 8, seed)) for seed in range(40)]
    names = ["intercept@1", "size_2@1", "trend_8@1", "size_8@9"]
    spread = pd.concat([fit.params.iloc[:1] for fit in fits])[names].std()
    stated = pd.concat([fit._std_errors("robust")[0].iloc[:1] for fit in fits])[names].mean()
    assert (stated / spread).between(0.65, 1.5).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")
def test_it_beats_gjr_refitted_daily_on_the_example_stocks():
    returns = nudged(tv.log_returns(tv.datasets.load("stocks")).drop(columns="RRC"))
    gjr = tv.backtest(tv.GJR(dist="t", mean="zero"), returns, 1000, horizon=22)
    panel = tv.backtest(MODEL, returns, 1000, refit_every=250, horizon=22, levels=[0.01])
    for how, least in (({"horizon": 1}, 0.052), ({"horizon": 22, "total": True}, 0.035)):
        assert gjr.evaluate(**how)["qlike"].mean() - panel.evaluate(**how)["qlike"].mean() > least
    assert 0.008 < panel.breaches()["breached"].mean() < 0.0125
