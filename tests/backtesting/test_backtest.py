import numpy as np
import pandas as pd
import pytest

import torchvol as tv
from tests.support import close, simulated
from torchvol.backtesting import schedule

flagged = pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")


@pytest.mark.parametrize("expanding", [False, True])
def test_each_origin_is_a_fit_of_its_own_window(expanding, stocks):
    data = stocks[["KO", "JPM"]].iloc[:1063].copy()
    data.iloc[500:510, 0] = np.nan
    result = tv.backtest(tv.GARCH(), data, 1000, step=7, horizon=3, expanding=expanding)
    for name in data:
        series, rows = data[name].dropna(), result.forecasts.query("series == @name")
        assert list(rows["origin"].unique()) == list(series.index[999:-1:7])
        close(rows["realized"], series[rows["target"]])
        assert (
            series.index.get_indexer(rows["target"]) - series.index.get_indexer(rows["origin"]) == rows["horizon"]
        ).all()
        alone = tv.GARCH().fit(series.iloc[0 if expanding else 21 : 1021])
        close(
            rows.query("origin == @series.index[1020]")[["mean", "variance"]],
            alone.forecast(3)[["mean", "variance"]],
            1e-3,
        )
        close(result.fits.query("series == @name")["loglik"].iloc[3], alone.loglik, 0, 1e-5)


def test_between_refits_the_filter_runs_on(stocks):
    y = stocks["KO"].iloc[:640]
    result = tv.backtest(tv.GARCH(), y, 600, step=2, refit_every=8)
    assert list(result.fits["origin"]) == list(y.index[[599, 615, 631]])
    p = result.fits.iloc[1]
    h = square = ((y.iloc[16:616] - p["mu"]) ** 2).mean()
    for value in y.iloc[16:627]:
        h, square = p["omega"] + p["alpha"] * square + p["beta"] * h, (value - p["mu"]) ** 2
    close(result.forecasts.set_index("target").loc[y.index[626], "variance"], h)


def test_results_do_not_depend_on_the_chunks(stocks, monkeypatch):
    whole = tv.backtest(tv.GARCH(), stocks.iloc[:700, :3], 600)
    monkeypatch.setattr(schedule, "_MOST_FITS", 45)
    pd.testing.assert_frame_equal(
        tv.backtest(tv.GARCH(), stocks.iloc[:700, :3], 600).forecasts, whole.forecasts, rtol=1e-9
    )


def test_an_optimum_that_rises_between_two_searches_is_found():
    returns = tv.log_returns(tv.datasets.load("stocks").loc["2003":"2012", ["BBY", "GE", "KO", "MRK"]])
    seeded, searched = (tv.backtest(tv.GARCH(), returns, 500, search_every=every).fits for every in (None, 1))
    assert (searched["loglik"] - seeded["loglik"] > 0.1).mean() < 0.002


def test_seeded_windows_reach_the_optima_of_a_full_search(stocks):
    seeded, searched = (
        tv.backtest(tv.GARCH(dist="t"), stocks.iloc[:1100], 1000, search_every=every).fits for every in (None, 1)
    )
    assert (searched["loglik"] - seeded["loglik"] > 0.01).mean() < 0.002


@pytest.mark.hard
@flagged
def test_a_bad_window_is_flagged_and_models_are_compared_without_it(stocks):
    data = stocks[["KO", "PG"]].iloc[:260].assign(late=stocks["PEP"].iloc[200:260])
    data.iloc[60:170, 0] = 0.0
    with (
        pytest.warns(tv.EstimationWarning, match="did not converge"),
        pytest.warns(tv.DataWarning, match="exactly zero"),
    ):
        result = tv.backtest({"garch": tv.GARCH(), "flat": tv.Constant()}, data, 100)
    statuses = result.fits.groupby("series")["status"].agg(set)
    assert "constant" in statuses["KO"]
    assert statuses["PG"] <= {"converged", "boundary"}
    assert statuses["late"] == {"too_short"}
    losses = result.evaluate()
    assert losses.loc[("garch", "KO"), "dropped"] == losses.loc[("flat", "KO"), "dropped"] > 10
    assert (losses["count"] + losses["dropped"] == 160).all()


@flagged
@pytest.mark.parametrize("refit_every", [1, 10])
def test_egarch_on_short_windows_gives_nothing_absurd_under_a_good_status(refit_every, stocks):
    data = stocks.iloc[:500, :5]
    rows = tv.backtest(tv.EGARCH(dist="t"), data, 100, step=5, horizon=10, refit_every=refit_every).forecasts
    good = rows[rows["status"].isin(["converged", "boundary"])]
    ratio = (
        good["variance"]
        / data.rolling(100).var().stack()[list(zip(good["origin"], good["series"], strict=True))].to_numpy()
    )
    assert len(good) > 0.2 * len(rows)
    assert ratio.between(0.005, 200).all()
    assert rows.loc[rows["status"] == "failed", "variance"].isna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 5000}, "nothing to forecast"),
        ({"window": 4}, "too short"),
        ({"window": 100, "step": 0}, "step"),
        ({"window": 100, "horizon": 9000}, "horizon"),
    ],
)
def test_impossible_schedules_are_refused(options, message, stocks):
    with pytest.raises(ValueError, match=message):
        tv.backtest(tv.GARCH(), stocks, **options)


@pytest.mark.parametrize("name", ["model", "series", "start", "origin", "status", "loglik"])
def test_a_regressor_cannot_take_a_column_of_a_backtests_fits(name):
    returns = simulated("garch", 110)
    with pytest.raises(ValueError, match=f"'{name}', which is a column of fits"):
        tv.backtest({"garch": tv.GARCH()}, returns, 100, inputs={"garch": {"x": returns.set_axis([name], axis=1)}})
