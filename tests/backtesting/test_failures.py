"""A failure says why, and harms nothing else."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchvol as tv
from tests.support import NAMES, close, fitted, make, names_taking, simulated, slow_if_a_variation
from torchvol.backtesting import schedule
from torchvol.fitting.binding import bind
from torchvol.fitting.multistart import OptimizerOptions
from torchvol.forecasting.options import ForecastOptions
from torchvol.jobs.family import FitWindows, JobOptions, Origins
from torchvol.jobs.job import Job
from torchvol.optim.solution import Status

pytestmark = [
    pytest.mark.hard,
    pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning", "ignore::torchvol.errors.DataWarning"),
]


@pytest.fixture(scope="module")
def halted(stocks):
    data = stocks[["KO", "PG"]].iloc[:700].copy()
    data.iloc[400:470, 0] = 0.0
    return data


def test_reasons_name_the_cause_and_survive_saving(stocks, tmp_path):
    rng, ko = np.random.default_rng(0), stocks["KO"].iloc[-800:]
    growing = rng.standard_normal(800) * np.exp(np.linspace(0, 5, 800))
    fit = tv.GARCH().fit(pd.DataFrame({"ko": ko, "up": growing, "flat": 1.0, "short": ko[:5]}))
    assert fit.reasons["ko"] == ""
    for series, cause in (
        ("up", "alpha + beta"),
        ("flat", f"do not vary from {ko.index[0]:%Y-%m-%d}"),
        ("short", "5 observations"),
    ):
        assert cause in fit.reasons[series]
    fit.save(tmp_path)
    pd.testing.assert_series_equal(tv.load(tmp_path).reasons, fit.reasons)
    assert "alpha is" in tv.ARCH().fit(rng.standard_normal(800) * np.tile([0.5, 1.5], 400)).reasons[0]
    assert "ran out of iterations" in tv.GARCH().fit(ko, max_iterations=2).reasons.iloc[0]


@pytest.mark.parametrize("name", slow_if_a_variation(NAMES))
def test_a_reason_is_given_exactly_where_a_fit_did_not_converge(name):
    for iterations in (1, None):
        fit = fitted(make(name), simulated(name, 60, 3), max_iterations=iterations)
        assert ((fit.reasons == "") == (fit.status == "converged")).all()


@pytest.mark.parametrize("name", slow_if_a_variation(names_taking("returns", "rates")))
def test_a_halt_gives_a_usable_fit_or_its_dates(name):
    model = make(name) if "sv" in name or "har" in name else make(name, dist="t")
    series = simulated(name, 500, 3)[0].set_axis(pd.date_range("2020-01-01", periods=500))
    series.iloc[200:260] = series.iloc[199] if model.takes == "rates" else 0.0
    with pytest.warns(tv.DataWarning, match="60 from 2020-07-19 to 2020-09-16"):
        fit = fitted(model, series)
    if fit.status.iloc[0] == "converged":
        moves = series.diff() if model.takes == "rates" else series
        assert 0.1 < fit.forecast()["variance"].iloc[-1] / moves.var() < 10
    else:
        assert "60 in a row from 2020-07-19 to 2020-09-16" in fit.reasons.iloc[0]


@pytest.mark.parametrize("share", [0.3, 0.7])
def test_sv_stays_near_the_variance_of_a_thinly_traded_stock(share):
    series = simulated("sv", 1000)[0].where(np.random.default_rng(0).random(1000) > share, 0.0)
    fit, posterior = tv.SV().fit(series), tv.SV().sample(series, 100, 200, 1, seed=0)
    assert fit.converged.all()
    for result in (fit, posterior):
        assert 0.5 < result.forecast(100)["variance"].iloc[-1] / series.var() < 2


def test_failures_list_every_origin_without_a_good_forecast(halted, tmp_path):
    data = halted.assign(late=halted["PG"][-20:])
    models = {"ewma": tv.EWMA(), "t": tv.GARCH(dist="t")}
    result = tv.backtest(models, data, 250, refit_every=20, horizon=2, out=tmp_path)
    failures, bad = result.failures(), result.forecasts.query("status not in ('converged', 'boundary')")
    assert list(failures) == ["model", "series", "origin", "status", "reason"]
    own = failures.query("series == 'KO'")
    assert len(own) > 100
    assert list(own["origin"]) == list(bad["origin"].unique())
    assert own["reason"].str.contains("in a row from").all()
    assert f"from {halted.index[400]:%Y-%m-%d} to {halted.index[469]:%Y-%m-%d}" in own["reason"].iloc[len(own) // 3]
    assert failures.query("series != 'KO'")[["model", "status"]].to_numpy().tolist() == [
        [m, "too_short"] for m in models
    ]
    pd.testing.assert_frame_equal(tv.load(tmp_path).failures(), failures)
    assert tv.backtest(tv.EWMA(), halted["PG"], 690).failures().empty


def test_the_last_good_estimates_carry_on_across_chunks(halted, monkeypatch):
    model, options = tv.GARCH(dist="t"), {"refit_every": 20, "horizon": 2, "levels": [0.05], "paths": 500}
    skipped = tv.backtest(model, halted, 250, **options)
    monkeypatch.setattr(schedule, "_MOST_FITS", 2)
    result = tv.backtest(model, halted, 250, on_failure="previous", **options)
    carried = result.forecasts["status"] == "carried"
    assert carried.equals(~skipped.forecasts["status"].isin(("converged", "boundary")))
    pd.testing.assert_frame_equal(result.forecasts[~carried], skipped.forecasts[~carried])
    assert result.evaluate()["dropped"].sum() == 0
    assert len(result.failures()) == (~result.fits["status"].isin(("converged", "boundary"))).sum() > 0

    last = result.forecasts[carried].query("horizon == 1").iloc[-1]
    good = result.fits.query("series == 'KO' and origin <= @last.origin and status in ('converged', 'boundary')").iloc[
        -1
    ]
    h = square = ((halted["KO"][good["start"] : good["origin"]] - good["mu"]) ** 2).mean()
    for value in halted["KO"][good["start"] : last["target"]]:
        h, square = good["omega"] + good["alpha"] * square + good["beta"] * h, (value - good["mu"]) ** 2
    close(last["variance"], h)


def test_nothing_is_carried_from_a_later_fit_or_another_series(halted):
    data = halted[["PG", "KO"]].iloc[400:560]
    result = tv.backtest(tv.Constant(), data, 30, on_failure="previous").forecasts.query("series == 'KO'")
    assert result["status"][:40].eq("constant").all()


def test_a_failing_rival_moves_no_test_of_one_model(halted):
    options = {"window": 250, "refit_every": 20, "levels": [0.05]}
    alone = tv.backtest({"mine": tv.EWMA()}, halted["KO"], **options)
    both = tv.backtest({"mine": tv.EWMA(), "rival": tv.GARCH(dist="t")}, halted["KO"], **options)
    for test in (tv.Backtest.risk_tests, tv.Backtest.mincer_zarnowitz):
        pd.testing.assert_frame_equal(test(both).loc["mine"], test(alone).loc["mine"])
    own = alone.forecasts
    assert both.risk_tests().loc["mine"].iloc[0]["breaches"] == (own["realized"] < own["var_0.05"]).sum()
    for comparison in (both.evaluate, both.league, both.diebold_mariano, both.confidence_set):
        with pytest.warns(
            tv.EstimationWarning, match=f"dropped {len(both.failures())} of 450 forecasts, for which rival"
        ):
            comparison()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_withheld_forecast_leaks_no_warning_of_numpy():
    params = {"mu": 0, "omega": 0.1, "alpha": 0.1, "beta": 0.85, "variance_x0": -0.05}
    fit = tv.GARCH().fix(simulated("garch", 100).to_numpy(), params, variance_x=np.arange(100) % 5 == 0)
    with pytest.warns(tv.EstimationWarning, match="are NaN"):
        assert fit.forecast(1, [0.01], variance_x=[100.0]).filter(regex="var").isna().all(axis=None)


@pytest.mark.parametrize(("name", "options"), [("garch", {}), ("level-garch", {"power": None})])
def test_inference_mode_changes_nothing(name, options):
    model, data = make(name, **options), simulated(name, 500, 3)[0]
    right = model.fit(data).std_errors()
    with torch.inference_mode():
        inside, afterwards = model.fit(data).std_errors(), model.fit(data)
        best = tv.minimize(lambda x, to: ((x - to) ** 2).sum(-1), torch.zeros(1, 2), [torch.ones(1, 2)])
    close(inside, right)
    close(afterwards.std_errors(), right)
    close(best.x, 1.0, 1e-5)


def test_risk_tests_of_a_backtest_without_levels_say_what_to_do(stocks):
    result = tv.backtest(tv.EWMA(), stocks["KO"][:320], 300)
    with pytest.raises(ValueError, match="run it with levels"):
        result.risk_tests()


def test_a_fit_that_failed_gets_no_remark(stocks):
    returns = stocks["KO"][:301]
    integrated = {"omega": 0.01, "mean1": 0.5, "mean5": 0.4, "mean22": 0.3}
    model = tv.HAR()._dynamics
    panel = bind(tv.HAR(), returns, torch.device("cpu"), realized=returns**2 + 0.1)[1]
    params = np.array([[integrated.get(name, 0.1) for name in model.space.names]])
    options = JobOptions(OptimizerOptions(), "eager", ForecastOptions())

    def is_remarked(status):
        known = {"params": params, "status": np.array([status.value])}
        job = Job(model.source._family, FitWindows.whole(np.array([300])), options, Origins.at_ends(1), known)
        return job.run(panel.rows).fits["remarks"].any()

    assert is_remarked(Status.BOUNDARY)
    assert not is_remarked(Status.FAILED)
