"""A report says what the terminal said, and says it again when it is written again."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import torchvol as tv
from tests.cli.test_extras import run
from tests.support import close

pytestmark = pytest.mark.filterwarnings("default::torchvol.errors.DataWarning", "ignore::torchvol.EstimationWarning")


@pytest.fixture
def prices(tmp_path):
    tv.datasets.load("stocks").iloc[-400:][["KO", "AMD"]].to_csv(tmp_path / "prices.csv")
    return tmp_path / "prices.csv"


def assert_is_written_again_unchanged(out):
    before = (out / "report.html").read_text("utf-8")
    (out / "report.html").unlink()
    assert run("report", out) == 0
    assert (out / "report.html").read_text("utf-8") == before


@pytest.mark.slow
def test_a_backtests_report_keeps_its_proxy_loss_and_added_forecasts(prices, tmp_path, capsys):
    squares = tv.log_returns(tv.read(prices)) ** 2
    (0.5 * squares + 0.5 * squares.mean()).to_csv(tmp_path / "proxy.csv")
    squares.ewm(span=30).mean().shift().to_csv(tmp_path / "mine.csv")
    flags = ["--proxy", tmp_path / "proxy.csv", "--loss", "mae", "--forecasts", f"mine={tmp_path / 'mine.csv'}"]
    out = tmp_path / "out"
    assert run("backtest", prices, "-m", "garch", "--window", 300, "--refit-every", 0, *flags, "--out", out) == 0
    assert_is_written_again_unchanged(out)

    # A folder from a release that kept no record of the flags.
    manifest = json.loads((out / "manifest.json").read_text("utf-8"))
    del manifest["report"]
    (out / "manifest.json").write_text(json.dumps(manifest), "utf-8")
    before = (out / "report.html").read_text("utf-8")
    assert run("report", out) == 0
    assert "report-earlier.html" in capsys.readouterr().err
    assert (out / "report-earlier.html").read_text("utf-8") == before


@pytest.mark.slow
def test_a_portfolios_report_keeps_its_weights_level_and_horizon(prices, tmp_path):
    (tmp_path / "weights.csv").write_text("asset,mine\nKO,0.95\nAMD,0.05\n", "utf-8")
    flags = ["--weights", tmp_path / "weights.csv", "--level", 0.05, "--horizon", 10, "--shocks", "empirical"]
    assert run("fit", prices, "-m", "ccc", *flags, "--out", tmp_path / "out") == 0
    risk = pd.read_csv(tmp_path / "out/tables/fit-ccc-forecasts.csv")["var_0.05"]
    assert f">{risk.iloc[-1]:.4g}<" in (tmp_path / "out/report.html").read_text("utf-8")
    close(pd.read_csv(tmp_path / "out/tables/portfolio-ccc-risk-of-the-next-row.csv")["var_0.05"], risk.iloc[0])
    assert_is_written_again_unchanged(tmp_path / "out")


@pytest.mark.slow
def test_the_number_in_brackets_is_the_standard_error(prices, tmp_path):
    assert run("fit", prices, "-m", "constant", "--out", tmp_path / "out") == 0
    (table,) = (tmp_path / "out/tables").glob("*estimates.csv")
    written = np.array(re.findall(r"\(([-\d.e]+)\)", table.read_text("utf-8")), float)
    close(written, tv.load(tmp_path / "out").std_errors().to_numpy().ravel(), 0.01)


@pytest.mark.parametrize("path", ["lake/table=prices/gone.csv", "seed=1.csv", "window=500"])
def test_an_error_quotes_a_path_as_it_was_typed(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run("inspect", path) == 2
    assert path in capsys.readouterr().err
