import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import torchvol as tv
from tests.support import NAMES, TYPICAL, close, fixed, simulated, slow_if_a_variation
from torchvol.jobs.job import Job

FORMAT_1 = Path(__file__).with_name("format_1")
WITH_PORTFOLIOS = Path(__file__).with_name("format_1_portfolios")
pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")


def round_trip(result, folder):
    result.save(folder / "saved")
    return tv.load(folder / "saved")


@pytest.mark.parametrize("name", slow_if_a_variation(NAMES))
def test_a_loaded_fit_is_whole(name, tmp_path):
    fit = fixed(name, simulated(name, 200))
    loaded = round_trip(fit, tmp_path)
    assert (type(loaded), loaded.model) == (type(fit), fit.model)
    for view in (lambda f: f.params, lambda f: f.variance, lambda f: f.forecast(2), lambda f: f.status.to_frame()):
        pd.testing.assert_frame_equal(view(loaded), view(fit), check_exact=True)


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2001-01", periods=60, freq="M"),
        pd.date_range("2021-03-01", periods=60, tz="Asia/Tokyo"),
        pd.Index([f"r{n}" for n in range(60)]),
    ],
)
def test_labels_regressors_and_bad_series_survive(index, tmp_path):
    data = simulated("garch", 60, 3).set_axis(index).set_axis([7, ("a", 1), "=x"], axis=1)
    data.iloc[5:, 0] = float("nan")
    fit = tv.Constant().fit(data, x=data["=x"].shift(fill_value=0).rename("lag"))
    loaded = round_trip(fit, tmp_path)
    pd.testing.assert_frame_equal(loaded.residuals, fit.residuals)
    pd.testing.assert_frame_equal(loaded.forecast(x=[1.0]), fit.forecast(x=[1.0]))
    result = tv.backtest(tv.Constant(), data, 50)
    pd.testing.assert_frame_equal(round_trip(result, tmp_path / "other").forecasts, result.forecasts)


def test_a_loaded_posterior_is_whole(tmp_path):
    posterior = tv.SV(2).sample(simulated("sv", 100, 2), 8, 2, 1, 2, keep_paths=True)
    loaded = round_trip(posterior, tmp_path)
    for view in (
        lambda p: p.diagnostics(),
        lambda p: p.probabilities(),
        lambda p: p.forecast(2),
        lambda p: p.smoothed_variance,
    ):
        pd.testing.assert_frame_equal(view(loaded), view(posterior))
    close(loaded.variance_paths(), posterior.variance_paths(), 0)
    close(tv.SV(2).sample(simulated("sv", 100, 2), 8, 2, 1, 2, seed=loaded.seed).params, posterior.params, 0)


def test_a_users_model_must_be_handed_to_load(tmp_path):
    class Mine(tv.GARCH): ...

    Mine().fix(simulated("garch", 50), TYPICAL["garch"]).save(tmp_path)
    with pytest.raises(ValueError, match="as `model`"):
        tv.load(tmp_path)
    assert type(tv.load(tmp_path, Mine()).model) is Mine


def test_damage_other_results_and_later_formats_are_refused(tmp_path):
    data = simulated("garch", 50)
    tv.GARCH().fix(data, TYPICAL["garch"]).save(tmp_path)
    with pytest.raises(FileExistsError, match="other estimates"):
        tv.GARCH().fix(data, TYPICAL["garch"] | {"mu": 0.0}).save(tmp_path)
    (tmp_path / "params.parquet").write_bytes(b"PAR1")
    with pytest.raises(ValueError, match=r"params\.parquet is missing, or has changed"):
        tv.load(tmp_path)
    manifest = json.loads((tmp_path / "manifest.json").read_text("utf-8"))
    (tmp_path / "manifest.json").write_text(json.dumps(manifest | {"format": 2}), "utf-8")
    with pytest.raises(ValueError, match="format 2"):
        tv.load(tmp_path)


def test_format_1_still_opens():
    """These folders were written once, from simulated data. Never write them again: users hold the like."""
    fit, curves, posterior, result = (
        tv.load(FORMAT_1 / name) for name in ("fit", "yield_fit", "posterior", "backtest")
    )
    stored = pd.read_parquet(FORMAT_1 / "fit" / "data.parquet").pivot(index="row", columns="series", values="y")
    again = tv.GJR(dist="t").fix(stored.set_axis(["A", "B"], axis=1), fit.params)
    close(fit.forecast(3)["variance"], again.forecast(3)["variance"])
    assert fit.update(pd.DataFrame({"A": [1.0]}, pd.to_datetime(["2021-01-01"]))).forecast()["origin"][
        0
    ] == pd.Timestamp("2021-01-01")
    assert list(curves.curve()) == ["3M", "1Y", "3Y", "10Y"]
    close(posterior.params["phi"], pd.read_parquet(FORMAT_1 / "posterior" / "draws.parquet")["phi"].mean())
    assert posterior.forecast(2)["variance"].gt(0).all()
    assert result.evaluate()["count"].tolist() == [19] * 4
    assert len(result.risk_tests()) == 8


def sample_call(out, **options):
    """What wrote format_1/regime_backtest and, with `on_failure`, format_1/carried_backtest."""
    data = pd.DataFrame({"a": [(row * row * 7 % 23 - 11) / 8 for row in range(64)], "flat": 1.0})
    return tv.backtest({"egarch": tv.EGARCH(), "markov": tv.MarkovSwitching()}, data, 60, out=out, **options)


@pytest.mark.parametrize(
    ("name", "options"), [("regime_backtest", {}), ("carried_backtest", {"on_failure": "previous"})]
)
def test_a_finished_folder_is_still_accepted_by_its_call(name, options, tmp_path):
    folder = shutil.copytree(FORMAT_1 / name, tmp_path / name)
    result = sample_call(folder, **options)
    pd.testing.assert_frame_equal(result.forecasts, pd.read_parquet(FORMAT_1 / name / "forecasts.parquet"))
    reasons = result.failures().query("series == 'flat'")["reason"]
    assert len(reasons) == 8
    assert reasons.str.contains("do not vary" if options else "not saved").all()


def test_a_record_that_spells_out_a_default_opens_with_a_users_class(tmp_path, monkeypatch):
    class Own(tv.GARCH):
        pass

    fit = Own().fit(simulated("garch", 200))
    with monkeypatch.context() as patch:
        patch.setattr("torchvol.storage.records.recorded", lambda owner, options, defaults: options)
        fit.save(tmp_path / "fit")
    assert tv.load(tmp_path / "fit", Own()).params.equals(fit.params)
    with pytest.raises(ValueError, match="ma=0"):
        tv.load(tmp_path / "fit", Own(ma=1))


# The next variance that the release which wrote each folder gave.
NEXT_VARIANCES = {
    "dcc": 0.8170917759923728,
    "ccc": 0.7740589390033702,
    "held": 2.487327211069031,
    "mean_terms": 2.3450972486779382,
    "figarch": 1.5133069578297602,
    "component": 2.1504708676659168,
    "realized_garch": 1.649650206943063,
    "har": 2.7662364817227174,
    "driven": 2.7523999503149557,
    "nelson_siegel": 0.23748878312363844,
}


@pytest.mark.slow
@pytest.mark.parametrize("sample", NEXT_VARIANCES)
def test_fits_with_later_options_still_forecast_what_they_did(sample):
    """These folders too were written once, and must never be written again."""
    regressors = {"transition_x": [0.5]} if sample == "driven" else {}
    close(tv.load(WITH_PORTFOLIOS / sample).forecast(1, **regressors)["variance"].iloc[0], NEXT_VARIANCES[sample])


def test_posteriors_and_backtests_with_later_options_still_open():
    posterior = tv.load(WITH_PORTFOLIOS / "posterior")
    close(posterior.params["nu"], pd.read_parquet(WITH_PORTFOLIOS / "posterior" / "draws.parquet")["nu"].mean())
    assert tv.load(WITH_PORTFOLIOS / "portfolio_backtest").evaluate()["count"].tolist() == [10, 10]
    assert tv.load(WITH_PORTFOLIOS / "realized_backtest").forecasts["realized_variance"].notna().all()


def test_a_half_finished_backtest_of_an_earlier_release_goes_on(tmp_path, monkeypatch):
    def wave(number):
        return [((row * row * (7 + 2 * number) + 3 * row) % 23 - 11) / 8 * (1 + row // 20 % 2) for row in range(100)]

    data = pd.DataFrame({name: wave(number) for number, name in enumerate("abc")})
    data = data.add(data["a"] / 2, axis=0).set_axis(pd.bdate_range("2020-01-01", periods=100))
    models = {"garch": tv.GARCH(), "gjr": tv.GJR()}
    afresh = tv.backtest(models, data, 95)
    folder = shutil.copytree(WITH_PORTFOLIOS / "unfinished_backtest", tmp_path / "run")
    ran = []
    run = Job.run
    monkeypatch.setattr(Job, "run", lambda job, rows: ran.append(job.family.model.source) or run(job, rows))
    resumed = tv.backtest(models, data, 95, out=folder)
    assert ran == [tv.GJR()]
    close(resumed.fits["loglik"], afresh.fits["loglik"], atol=1e-4)
