"""Realized variances, regressors, shocks and scenarios, from flags and from a study file."""

import numpy as np
import pandas as pd
import pytest

import torchvol as tv
from tests.support import ROOT, TYPICAL, close
from torchvol.cli import main

READ = ["--input", "returns", "--column", "return"]
pytestmark = pytest.mark.filterwarnings("default::torchvol.errors.DataWarning")


@pytest.fixture
def file(tmp_path):
    y, rv = (
        tv.RealizedGARCH().simulate(TYPICAL["realized-garch"], 400, seed=0, what=w)[0] for w in ("returns", "realized")
    )
    table = pd.DataFrame({"return": y, "rv": rv.drop(17), "fear": np.sqrt(rv)})
    table.set_axis(pd.bdate_range("2020-01-01", periods=400, name="date")).to_csv(tmp_path / "data.csv")
    return tmp_path / "data.csv"


def run(*arguments):
    return main(list(map(str, arguments)))


def test_a_fit_takes_a_realized_variance_and_lagged_regressors(file, tmp_path, capsys):
    models = ["-m", "har:lags=1/5", "-m", "garch", "--variance-x", "garch=fear", "--realized", "rv"]
    ahead = ["--level", 0.05, "--shocks", "empirical", "--scenarios", 7, "--what", "variance"]
    assert run("fit", file, *READ, *models, *ahead, "--out", tmp_path / "out") == 0
    assert "no realized variance were left out, on 2020-01-24" in capsys.readouterr().err
    table, fits = tv.read(file), tv.load(tmp_path / "out")
    y = table["return"].where(table["rv"].notna())[1:]
    close(fits["har:lags=1/5"].params, tv.HAR((1, 5)).fit(y, realized=table["rv"]).params)
    garch = tv.GARCH().fit(y, variance_x=table["fear"].shift())
    wanted = garch.forecast(1, [0.05], variance_x=[table["fear"].iloc[-1]], shocks="empirical")
    close(pd.read_csv(tmp_path / "out/tables/fit-garch-forecasts.csv")["var_0.05"], wanted["var_0.05"])
    close(pd.read_csv(tmp_path / "out/tables/fit-garch-scenarios.csv")["1"], [wanted["variance"].iloc[0]] * 7)


@pytest.mark.slow
def test_a_backtest_and_a_study_agree(file, tmp_path, capsys):
    models = ["-m", "log-har", "-m", "garch", "--x", "garch=fear", "--realized", "rv"]
    how = ["--window", 300, "--refit-every", 50, "--level", 0.05, "--shocks", "empirical", "--loss", "fz"]
    assert run("backtest", file, *READ, *models, *how, "--out", tmp_path / "flags") == 0
    assert "fz_0.05" in capsys.readouterr().out
    (tmp_path / "study.toml").write_text(
        'loss = "fz"\ndata = {file = "data.csv", input = "returns", columns = ["return"], realized = "rv"}\n'
        'models = {log-har = "log-har", garch = "garch"}\ninputs.garch.x = ["fear"]\nfit = {scenarios = 3}\n'
        'backtest = [{window = 300, refit_every = 50, levels = [0.05], shocks = "empirical"}]',
        "utf-8",
    )
    assert run("run", tmp_path / "study.toml", "--out", tmp_path / "study") == 0
    by_flags = tv.load(tmp_path / "flags")
    pd.testing.assert_frame_equal(tv.load(tmp_path / "study")["backtest"].forecasts, by_flags.forecasts)
    assert "fear" in by_flags.fits
    assert "by FZ_0.05" in (tmp_path / "study/report.html").read_text("utf-8")
    assert (tmp_path / "study/tables/fit-garch-scenarios.csv").exists()


def test_a_study_runs_the_realized_models_only_where_it_can(file, tmp_path, capsys):
    text = (ROOT / "configs/satoyoshi.toml").read_text("utf-8").replace("window = 4000", "window = 390")
    (tmp_path / "short.toml").write_text(
        "\n".join(line for line in text.splitlines() if "order=mean" not in line), "utf-8"
    )
    assert run("run", tmp_path / "short.toml", "--data", file, "--input", "returns") == 0
    assert "log-har" in capsys.readouterr().out
    assert run("run", tmp_path / "short.toml", "--from", "2021-06-01") == 0
    assert "no realized variance: realized-garch, har, log-har" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["-m", "har"], "give --realized"),
        (["-m", "sv", "--x", "fear"], "SV can't use regressors in x"),
        (["-m", "garch", "--x", "fear", "--horizon", 2], "--horizon 2 is too far"),
        (["-m", "garch", "--scenarios", 5], "give --out"),
    ],
)
def test_mistakes_cost_one_line(file, flags, message, capsys):
    assert run("fit", file, *READ, *flags) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")
def test_a_studys_sampled_model_forecasts_at_the_posterior_means_of_the_first_window(tmp_path):
    study = """
        seed = 3
        data = { file = "example:stocks", columns = ["KO"], from = 2021-06-01 }
        models = { sv = "sv" }
        sample = { models = [], draws = 50, burn = 50, thin = 1, chains = 2 }
        backtest = [{ window = 300, sampled = ["sv"] }]
    """
    (tmp_path / "study.toml").write_text(study, "utf-8")
    assert main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")]) == 0
    returns = tv.log_returns(tv.datasets.load("stocks").loc["2021-06":, ["KO"]])
    means = tv.SV().sample(returns[:300], draws=50, burn=50, thin=1, chains=2, seed=3).params
    result = tv.load(tmp_path / "out")["backtest"]
    close(result.fits[means.columns].drop_duplicates(), means)
    close(result.forecasts["variance"].iloc[0], tv.SV().fix(returns[:300], means).forecast()["variance"].iloc[0], 1e-6)
