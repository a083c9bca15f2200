"""Models that share their estimates, through saving, resuming, updates, Dask, a GPU and the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import torchvol as tv
from tests.backtesting.test_cluster import LOCAL
from tests.gpu.test_jobs import assert_same_on_both
from tests.support import close
from torchvol.backtesting.running import Checkpoints
from torchvol.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.DataWarning")
MODELS = {"panel": tv.PanelVolatility(), "pooled": tv.Pooled(tv.GARCH(dist="t"))}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
OPTIONS = {"window": 300, "refit_every": 20, "horizon": 2, "levels": [0.05], "paths": 200}


@pytest.fixture(scope="module")
def ragged(stocks):
    returns = stocks.iloc[-400:, :6].copy()
    returns.iloc[:45, 0] = returns.iloc[320:323, 1] = returns.iloc[-30:, 2] = returns.iloc[310] = np.nan
    return returns


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr("torchvol.models.panel.family._DATES_IN_A_CHUNK", 2)
    monkeypatch.setattr("torchvol.models.panel.pooled._WINDOWS_IN_A_CHUNK", 12)


def assert_alike(one, other):
    for table in ("forecasts", "fits"):
        pd.testing.assert_frame_equal(getattr(one, table), getattr(other, table), rtol=2e-3, atol=1e-4)


@each_model
def test_a_fit_is_saved_fixed_updated_and_reported(ragged, model, tmp_path):
    fit = model.fit(ragged.iloc[:-10])
    fit.save(tmp_path / "fit")
    loaded = tv.load(tmp_path / "fit")
    assert (type(loaded), loaded.model) == (type(fit), model)
    wanted = fit.forecast(3, [0.05])
    pd.testing.assert_frame_equal(loaded.forecast(3, [0.05]), wanted)
    pd.testing.assert_frame_equal(model.fix(ragged.iloc[:-10], fit.params).forecast(3, [0.05]), wanted)
    close(loaded.update(ragged).forecast()["variance"], model.fix(ragged, fit.params).forecast()["variance"], 1e-4)
    assert repr(model) in loaded.summary()
    assert repr(model) in loaded.report(tmp_path / "fit.html").read_text("utf-8").replace("&#39;", "'")


@each_model
def test_a_backtest_is_the_same_in_chunks_and_resumed(ragged, model, tmp_path, monkeypatch, request):
    whole = tv.backtest(model, ragged, **OPTIONS)
    request.getfixturevalue("small_chunks")
    write = Checkpoints.write

    def write_and_stop(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "write", write_and_stop)
        with pytest.raises(KeyboardInterrupt):
            tv.backtest(model, ragged, **OPTIONS, out=tmp_path)
    assert len(list((tmp_path / "chunks").iterdir())) == 1
    assert_alike(tv.backtest(model, ragged, **OPTIONS, out=tmp_path), whole)


@each_model
@pytest.mark.parametrize("on_failure", ["skip", "previous"])
def test_a_saved_backtest_grows_into_the_whole_one(ragged, model, on_failure, tmp_path):
    tv.backtest(model, ragged.iloc[:-47], **OPTIONS, on_failure=on_failure, out=tmp_path)
    assert_alike(tv.load(tmp_path).update(ragged), tv.backtest(model, ragged, **OPTIONS))


@pytest.mark.slow
@pytest.mark.usefixtures("small_chunks")
def test_on_dask(ragged):
    with LocalCluster(n_workers=1, threads_per_worker=2, **LOCAL) as cluster, Client(cluster) as client:
        assert_alike(tv.backtest(MODELS, ragged, **OPTIONS, client=client), tv.backtest(MODELS, ragged, **OPTIONS))
        for model in MODELS.values():
            close(model.fit(ragged, client=client).params, model.fit(ragged).params, 1e-6)


@pytest.mark.slow
@each_model
def test_on_the_stand_in_for_a_gpu(ragged, model):
    def job(device):
        fit = model.fit(ragged.iloc[:-3], device=device)
        result = tv.backtest(model, ragged, **OPTIONS, device=device)
        later = fit.update(ragged).forecast(70, [0.05], paths=200)
        return [fit.params, fit._std_errors("robust")[0], fit.variance, later, result.forecasts]

    assert_same_on_both(job, 1e-4)


@pytest.mark.slow
def test_on_the_command_line(tmp_path, capsys):
    data = ["example:stocks", "--from", "2020-01-01", "-m", "panel", "-m", "pooled:model=beta-t-egarch"]
    asked = ["--horizon", "22", "--total", "--annualize", "252"]
    assert main(["fit", *data, *asked, "--out", str(tmp_path / "fit")]) == 0
    assert "volatility" in capsys.readouterr().out
    options = ["--window", "600", "--refit-every", "50", "--horizon", "5", "--level", "0.01"]
    assert main(["backtest", *data, *options, "--out", str(tmp_path / "run")]) == 0
    assert "Losses of the total variance over 5 days" in capsys.readouterr().out
    assert "Ranking of totals over 5 days" in (tmp_path / "run" / "report.html").read_text("utf-8")
    assert main(["report", str(tmp_path / "fit")]) == 0


@pytest.mark.parametrize("kind", MODELS)
def test_the_first_saved_fits_still_open_and_forecast_as_they_did(kind):
    """These folders were written once, from simulated returns. Never write them again."""
    saved = Path(__file__).parents[2] / "io" / "format_1_panel"
    fit = tv.load(saved / kind)
    assert fit.model == MODELS[kind]
    close(fit.forecast(70)["variance"], pd.read_csv(saved / "forecasts.csv")[kind], 1e-6)


@pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")
def test_a_series_that_first_moves_between_refits_is_forecast_from_then_on(stocks):
    returns = stocks.iloc[-340:, :6].copy()
    returns.iloc[:305, 0] = 0.0
    result = tv.backtest(MODELS["panel"], returns, 300, refit_every=None)
    assert result.fits["status"].iloc[0] == "constant"
    own = result.forecasts[result.forecasts["series"] == returns.columns[0]].set_index("origin")["variance"]
    assert own[: returns.index[304]].isna().all()
    assert own[returns.index[330] :].notna().all()
