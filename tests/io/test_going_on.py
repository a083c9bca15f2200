"""Work that commit e62b001 saved, finished or not, goes on under today's calls."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

import torchvol as tv
from tests.io import calls
from tests.support import close
from torchvol.backtesting.running import Checkpoints
from torchvol.cli import main
from torchvol.jobs.job import Job

SAVED = Path(__file__).with_name("format_1_studies")
pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")


@pytest.fixture
def computed(monkeypatch):
    """Lists the model of each chunk that is computed, and not read from the folder."""
    names, write = [], Checkpoints.write
    monkeypatch.setattr(Checkpoints, "write", lambda self, name, *rest: names.append(name) or write(self, name, *rest))
    return names


def copy_of(sample, tmp_path):
    return shutil.copytree(SAVED / sample, tmp_path / sample)


def test_a_saved_study_opens_whole():
    results = tv.load(SAVED / "study")
    assert [type(result) for result in results.values()] == [tv.Fit, tv.Fit, tv.PortfolioFit, tv.Posterior, tv.Backtest]
    again = tv.GJR().fix(calls.returns(), results["gjr"].params)
    close(results["gjr"].forecast(2)["variance"], again.forecast(2)["variance"])


@pytest.mark.slow
def test_a_saved_study_gives_its_report_again(tmp_path):
    folder = copy_of("study", tmp_path)
    assert main(["report", str(folder)]) == 0
    assert "A saved study" in (folder / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("sample", "missing"), [("unfinished_study", ["gjr"]), pytest.param("study", [], marks=pytest.mark.slow)]
)
def test_a_saved_study_is_resumed_by_its_command(sample, missing, computed, tmp_path):
    folder = copy_of(sample, tmp_path)
    assert calls.run_study(tmp_path, folder) == 0
    assert computed == missing
    found, wanted = (tv.load(place)["rolling"].forecasts for place in (folder, SAVED / "study"))
    pd.testing.assert_frame_equal(found, wanted, rtol=1e-3)


@pytest.mark.parametrize(
    ("sample", "call", "missing"),
    [("unfinished_risk", calls.simulated_risk, "gjr"), ("unfinished_money", calls.simulated_risk_in_money, "dcc")],
)
def test_a_half_finished_backtest_with_simulated_risk_goes_on(sample, call, missing, monkeypatch, tmp_path):
    estimated, run = [], Job.run
    monkeypatch.setattr(Job, "run", lambda job, rows: estimated.append(job.known is None) or run(job, rows))
    resumed = call(copy_of(sample, tmp_path)).forecasts
    assert sum(estimated) == 1
    afresh = call().forecasts
    # The saved half keeps its estimates, and its tails are drawn again by today's rule.
    pd.testing.assert_frame_equal(resumed, afresh, rtol=1e-4)
    is_new = resumed["model"] == missing
    pd.testing.assert_frame_equal(resumed[is_new], afresh[is_new])


def test_a_finished_backtest_in_money_is_accepted_by_its_call(computed, tmp_path):
    result = calls.simulated_risk_in_money(copy_of("money", tmp_path))
    assert computed == []
    pd.testing.assert_frame_equal(result.forecasts, pd.read_parquet(SAVED / "money" / "forecasts.parquet"))


def test_an_amended_ledger_goes_on_from_its_last_revision(tmp_path):
    def rows_of(folder):
        with closing(sqlite3.connect(folder / "ledger.sqlite")) as ledger:
            return ledger.execute("SELECT * FROM forecasts").fetchall()

    folder = copy_of("amended_ledger", tmp_path)
    assert tv.load(folder).positions.to_dict() == calls.AMENDED_BOOK
    reported = rows_of(folder)
    history = calls.night(folder, 0, calls.AMENDED_BOOK).breaches()
    books = pd.DataFrame([calls.BOOK, *[calls.AMENDED_BOOK] * 3])
    close(history["outcome"], (calls.prices().pct_change().iloc[-4:].to_numpy() * books).sum(axis=1))
    assert rows_of(folder)[: len(reported)] == reported
