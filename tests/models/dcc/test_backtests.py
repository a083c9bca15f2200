import numpy as np
import pandas as pd
import pytest

import torchvol as tv
from tests.models.dcc import plain
from tests.support import close
from torchvol.backtesting import schedule
from torchvol.cli import main
from torchvol.jobs.job import Job

WEIGHTS = pd.DataFrame({"long": [0.5, 0.3, 0.2], "hedged": [1.0, 0.0, -0.8]}, ["s0", "s1", "s2"])
NUMBERS = ["mean", "variance", "var_0.05", "es_0.05"]
pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")


@pytest.mark.parametrize(("series", "shocks"), [(3, "model"), (13, "empirical")])
def test_forecasts_are_those_of_a_fit_and_see_no_later_row(series, shocks):
    data, how = (
        plain.panel(330, series),
        {"weights": WEIGHTS, "horizon": 2, "levels": [0.05], "paths": 200, "shocks": shocks},
    )
    models = {"dcc": tv.DCC(), "garch": tv.GARCH()}
    result = tv.backtest(models, data, 300, step=2, refit_every=4, **how)
    at = result.forecasts[result.forecasts["origin"] == data.index[313]]
    close(at[NUMBERS][:4], tv.DCC().fit(data[8:308]).update(data[308:314]).forecast(**how)[NUMBERS], 2e-3)
    sums = data[WEIGHTS.index] @ WEIGHTS
    close(at["realized"], np.tile(sums[314:316].T.to_numpy().ravel(), 2))
    close(at["variance"][4:], tv.GARCH().fit(sums[8:308]).update(sums[308:314]).forecast(2)["variance"], 2e-3)
    assert len(result.risk_tests()) == 8

    changed = pd.concat([data[:314], 2 * data[314:].iloc[:, ::-1].set_axis(data.columns, axis=1)])
    changed.iloc[314:, 1] = np.nan
    with pytest.warns(tv.DataWarning):
        later = tv.backtest(models, changed, 300, step=2, refit_every=4, **how).forecasts
    before, after = (table[table["origin"] <= data.index[313]] for table in (result.forecasts, later))
    close(after[NUMBERS], before[NUMBERS], 1e-9)


def test_ragged_assets_are_never_left_out_in_silence():
    data = plain.panel(400, 4).copy()
    data.iloc[:60, 1] = data.iloc[380:, 3] = data.iloc[330, 0] = data.iloc[345] = np.nan
    weights = {"old": {"s0": 0.5, "s2": 0.5}, "young": {"s1": 1.0, "s2": 1.0}, "ended": {"s0": 1.0, "s3": 1.0}}
    with pytest.warns(tv.DataWarning) as said:
        result = tv.backtest({"dcc": tv.DCC(), "ewma": tv.EWMA()}, data, 300, 3, None, weights=weights)
    text = " ".join(str(warning.message) for warning in said)
    assert all(part in text for part in ("count as 0", "young has no return on 60 dates", "for want of s3"))
    assert result.evaluate()[["count", "dropped"]].loc["dcc"].to_numpy().tolist() == [[33, 0], [13, 0], [30, 0]]
    assert result.failures().empty


def test_a_failed_margin_spoils_only_its_portfolios_and_can_be_carried():
    data = plain.panel(400, 3).copy()
    data.iloc[150:300, 1] = 0.0
    how = {"window": 100, "refit_every": 50, "weights": WEIGHTS, "levels": [0.05]}
    with pytest.warns(tv.DataWarning, match="zero"):
        skipped, carried = (
            tv.backtest(tv.CCC(tv.Constant()), data, on_failure=way, **how) for way in ("skip", "previous")
        )
    failures = skipped.failures()
    assert set(failures["series"]) == {"long"}
    assert failures["reason"].str.contains(r"did not converge: s1 \(constant\)").all()
    assert skipped.forecasts["variance"].isna().sum() == (carried.forecasts["status"] == "carried").sum() == 100
    with pytest.warns(tv.DataWarning, match="zero"):
        wanted = tv.CCC(tv.Constant()).fit(data[100:200]).forecast(1, [0.05], weights=WEIGHTS["long"])[NUMBERS]
    close(carried.forecasts.query("status == 'carried'")[NUMBERS], np.tile(wanted, (100, 1)), 1e-4)


def test_a_backtest_resumes_and_runs_on_dask(tmp_path, monkeypatch):
    from distributed import Client

    def run(**how):
        return tv.backtest(
            tv.DCC(), plain.panel(330, 3), 300, refit_every=10, search_every=1, **{"weights": WEIGHTS} | how
        )

    monkeypatch.setattr(schedule, "_MOST_FITS", 3)
    whole, sound, calls = run(), Job.run, []

    def failing(job, rows):
        calls.append(job)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return sound(job, rows)

    with monkeypatch.context() as patch:
        patch.setattr(Job, "run", failing)
        with pytest.raises(KeyboardInterrupt):
            run(out=tmp_path)
        pd.testing.assert_frame_equal(run(out=tmp_path).forecasts, whole.forecasts)
    assert len(calls) == 4
    pd.testing.assert_frame_equal(tv.load(tmp_path).fits, whole.fits)
    with pytest.raises(ValueError, match="other data"):
        run(out=tmp_path, weights=2 * WEIGHTS)
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        pd.testing.assert_frame_equal(run(client=client).forecasts, whole.forecasts)


def test_the_command_line_takes_margins_and_weights(tmp_path, capsys):
    (data := plain.panel(330, 3)).rename_axis("date").to_csv(tmp_path / "data.csv")
    WEIGHTS.to_csv(tmp_path / "weights.csv")
    given = [
        str(tmp_path / "data.csv"),
        "--input",
        "returns",
        "--weights",
        str(tmp_path / "weights.csv"),
        "--level",
        "0.05",
    ]
    assert main(["fit", *given, "-m", "dcc-t:margins=gjr,margins.mean=zero", "--out", str(tmp_path / "fit")]) == 0
    wanted = tv.DCC(tv.GJR(mean="zero"), "t").fit(data).forecast(1, [0.05], weights=WEIGHTS)
    close(pd.read_csv(next((tmp_path / "fit/tables").glob("*forecasts.csv")))[NUMBERS], wanted[NUMBERS], 1e-6)
    assert f"&#39;hedged&#39; has a 5% value at risk of {wanted['var_0.05'][1]:.3g}" in (
        tmp_path / "fit/report.html"
    ).read_text("utf-8")
    capsys.readouterr()
    assert main(["backtest", *given, "-m", "ccc", "-m", "ewma", "--window", "300", "--refit-every", "0"]) == 0
    assert "Compared on the 60 forecasts" in capsys.readouterr().out
    (tmp_path / "study.toml").write_text(
        'data = {file = "data.csv", input = "returns", weights = "weights.csv"}\n'
        'models = {ccc = "ccc", sum = "ewma"}\nfit = {}',
        "utf-8",
    )
    assert main(["run", str(tmp_path / "study.toml")]) == 0
    assert capsys.readouterr().out.count("hedged") == 2
    (tmp_path / "weights.csv").write_text("s0,0.5\nIBM,0.5", "utf-8")
    assert main(["fit", *given, "-m", "dcc"]) == 2
    assert "weights name IBM, which the data lack" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::torchvol.errors.DataWarning")
def test_between_refits_a_portfolio_that_lacks_rows_is_forecast_from_its_own_dates():
    data = plain.panel(320, 3).copy()
    data.iloc[303:306, :2] = np.nan
    weights = {"s0": 0.5, "s1": 0.5}
    forecasts = tv.backtest(tv.DCC(), data, 300, refit_every=None, weights=weights).forecasts.set_index("origin")
    wanted = tv.DCC().fit(data[:300]).update(data[300:311]).forecast(weights=weights)
    close(forecasts.loc[data.index[310], "variance"], wanted["variance"].item(), 1e-3)
