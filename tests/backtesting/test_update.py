"""Growing a backtest through new rows, and a model that stands in for failures."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchvol as tv
from tests.support import beside, close, make, simulated, slow_if_a_variation
from torchvol.jobs import series

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchvol.errors.EstimationWarning", "ignore::torchvol.errors.DataWarning"
)


def assert_alike(grown, whole, rtol=5e-3):
    pd.testing.assert_frame_equal(grown.forecasts, whole.forecasts, rtol=rtol, atol=1e-3)
    labels = ["model", "series", "start", "origin"]
    pd.testing.assert_frame_equal(grown.fits[labels], whole.fits[labels])
    assert grown.failures()["reason"].tolist() == whole.failures()["reason"].tolist()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"refit_every": 7, "horizon": 4, "levels": [0.05], "paths": 200},
        {"refit_every": None, "horizon": 2},
        {"refit_every": 2, "step": 3, "horizon": 5, "expanding": True},
        {"refit_every": 4, "weights": {"KO": 1, "JPM": -1}},
    ],
    ids=str,
)
def test_growing_by_steps_gives_the_backtest_of_all_the_rows(stocks, options):
    data = stocks[["KO", "JPM", "PEP", "XOM"]].iloc[-530:].copy()
    data.iloc[:15, 2] = np.nan
    data.iloc[[510, 519, 520], 3] = np.nan
    models = {"garch": tv.GARCH(), "ewma": tv.EWMA()} | ({"dcc": tv.DCC()} if "weights" in options else {})
    first = tv.backtest(models, data.iloc[:508], 500, **options)
    grown = first
    for end in (509, 509, 520, 530):
        grown = grown.update(data.iloc[:end])
    assert_alike(grown, tv.backtest(models, data, 500, **options))
    assert len(first.forecasts.merge(grown.forecasts)) == len(first.forecasts)


def test_only_the_new_windows_are_estimated(stocks, monkeypatch):
    data = stocks[["KO", "JPM"]].iloc[-540:]
    result = tv.backtest(tv.GARCH(), data.iloc[:-6], 500, refit_every=5)
    estimated = []
    estimate = series.estimate
    monkeypatch.setattr(
        series, "estimate", lambda windows, *rest: estimated.append(len(windows)) or estimate(windows, *rest)
    )
    assert len(result.update(data).fits) == len(result.fits) + 2
    assert estimated == [2]


def test_revised_and_trimmed_history_changes_no_earlier_forecast(stocks):
    data = stocks[["KO", "JPM"]].iloc[-560:]
    result = tv.backtest(tv.GARCH(), data.iloc[:-6], 500, refit_every=5, horizon=2).add(
        "mine", data.iloc[500:-6] ** 2 + 1
    )
    revised = (1.1 * data).drop(data.index[520]).iloc[10:]
    grown = result.update(revised)
    assert len(result.forecasts.merge(grown.forecasts)) == len(result.forecasts)
    assert len(grown.forecasts) == len(result.forecasts) + 2 * 2 * 6
    with pytest.raises(ValueError, match="give the whole table so far"):
        result.update(data.iloc[-6:].reindex(data.index[-6:].union(pd.bdate_range("2030", periods=600))).fillna(0.5))


@pytest.mark.parametrize("name", slow_if_a_variation(["har", "klaassen", "ckls", "vasicek"]))
def test_other_kinds_of_model_grow_after_they_are_loaded(name, tmp_path):
    model = make(name)
    data = simulated(name, 306)
    data = data[0] if isinstance(data, list) else data
    tv.backtest(model, data.iloc[:303], 300, refit_every=None, horizon=2, **beside(model, data.iloc[:303])).save(
        tmp_path
    )
    whole = tv.backtest(model, data, 300, refit_every=None, horizon=2, **beside(model, data))
    assert_alike(tv.load(tmp_path).update(data, **beside(model, data)), whole)


def test_regressors_must_be_given_again(stocks):
    data = stocks["KO"].iloc[-310:]
    inputs = {"constant": {"x": stocks[["JPM"]].shift().iloc[-310:]}}
    early = {"constant": {"x": inputs["constant"]["x"].iloc[:-3]}}
    result = tv.backtest(tv.Constant(), data.iloc[:-3], 300, inputs=early)
    assert_alike(result.update(data, inputs=inputs), tv.backtest(tv.Constant(), data, 300, inputs=inputs))
    with pytest.raises(ValueError, match="regressors that it had before"):
        result.update(data)


def test_a_backtest_of_the_first_release_grows(tmp_path):
    result = tv.load(
        shutil.copytree(Path(__file__).parents[1] / "io" / "format_1" / "regime_backtest", tmp_path / "old")
    )
    data = pd.DataFrame({"a": [(row * row * 7 % 23 - 11) / 8 for row in range(66)], "flat": 1.0})
    grown = result.update(data)
    assert grown.forecasts["target"].max() == 65
    assert grown.failures().query("series == 'flat'")["reason"].str.contains("do not vary").sum() == 4


@pytest.fixture
def halted(stocks):
    """Its later windows of 60 are all zeros, so they can't be fitted."""
    data = stocks[["KO", "JPM"]].iloc[-160:].copy()
    data.iloc[80:150, 0] = 0.0
    return data


def test_the_last_good_fit_is_carried_through_an_update(halted):
    options = {"refit_every": 5, "on_failure": "previous"}
    whole = tv.backtest(tv.Constant(), halted, 60, **options)
    assert (whole.forecasts["status"] == "carried").sum() >= 10
    assert_alike(tv.backtest(tv.Constant(), halted.iloc[:147], 60, **options).update(halted), whole)


def test_a_fallback_model_forecasts_where_the_first_has_failed_and_is_scored(stocks, tmp_path, monkeypatch):
    data = stocks[["KO", "JPM"]].iloc[-330:]
    estimate = series.estimate

    def failing_in_turn(likelihood, *rest):
        found = estimate(likelihood, *rest)
        if likelihood.model.source == tv.GARCH():
            found.status[likelihood.sample.windows.start % 2 == 1] = 3
        return found

    monkeypatch.setattr(series, "estimate", failing_in_turn)
    options = {"refit_every": 5, "levels": [0.05]}
    result = tv.backtest(tv.GARCH(), data, 300, on_failure=tv.EWMA(), out=tmp_path, **options)
    alone, fallback = (tv.backtest(model, data, 300, **options).forecasts for model in (tv.GARCH(), tv.EWMA()))
    has_failed = alone["status"] == "failed"
    assert has_failed.sum() == 30
    assert (result.forecasts["status"] == "fallback").equals(has_failed)
    close(result.forecasts["var_0.05"], alone["var_0.05"].fillna(fallback["var_0.05"]))
    assert result.evaluate()["count"].tolist() == [30, 30]
    assert len(result.failures()) == 6

    shutil.rmtree(tmp_path)
    tv.backtest(tv.GARCH(), data.iloc[:-8], 300, on_failure=tv.EWMA(), out=tmp_path, **options)
    assert_alike(tv.load(tmp_path).update(data), result)


@pytest.mark.parametrize("model", [tv.EWMA(), tv.CCC()], ids=repr)
def test_data_in_other_units_are_refused(model, stocks):
    data = stocks.iloc[:330, :2]
    with pytest.raises(ValueError, match=r"are now 0\.01 times what they were"):
        tv.backtest(model, data[:320], 300, refit_every=None).update(data / 100)


def test_one_series_in_other_units_is_named_and_spares_the_rest(stocks):
    data = stocks[["KO", "PG"]][:330]
    first = tv.backtest(tv.EWMA(), data[:320], 300)
    with pytest.warns(tv.DataWarning, match="rows of PG that were seen before are now 100 times"):
        mixed = first.update(data * [1, 100])
    pd.testing.assert_frame_equal(mixed.forecasts[:30], first.update(data).forecasts[:30])


def test_yields_in_other_units_are_refused_and_a_late_maturity_meets_the_random_walk():
    yields = tv.datasets.load("yields").loc["1975":"1986"].copy()
    yields.loc[:"1984", yields.columns[0]] = np.nan
    result = tv.backtest(tv.NelsonSiegel(), yields[:-3], window=100, refit_every=None)
    rows = result.forecasts[result.forecasts["series"] == yields.columns[0]].dropna(subset=["random_walk", "realized"])
    own, walk = (((rows[name] - rows["realized"]) ** 2).mean() ** 0.5 for name in ("mean", "random_walk"))
    assert result.evaluate()["relative_rmse"].xs(yields.columns[0], level="series").item() == pytest.approx(own / walk)
    with pytest.raises(ValueError, match="100 times"):
        result.update(yields * 100)


def test_a_fit_takes_a_history_that_differs_by_a_vendors_rounding_and_no_more():
    prices = tv.datasets.load("stocks").loc["2021":, ["KO", "JPM"]]
    fit = tv.EWMA().fit(tv.log_returns(prices[:-1]))
    again = tv.log_returns(prices.astype("float32").astype(float))
    pd.testing.assert_frame_equal(fit.update(again).forecast(), fit.update(again[-1:]).forecast())
    again.iloc[-5, 0] += 0.01
    with pytest.raises(ValueError, match="use fix for revised data"):
        fit.update(again)


def test_a_corrected_quote_is_not_taken_for_other_units(stocks):
    data = stocks["KO"][:305].copy()
    first = tv.backtest(tv.EWMA(), data[:301], 300)
    data.iloc[300] *= 30
    assert len(first.update(data).forecasts) == 5
