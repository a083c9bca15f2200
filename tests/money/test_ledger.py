"""The nightly run with a ledger, through the command line."""

import json
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchvol as tv
from tests.support import close
from torchvol.cli import main
from torchvol.money.ledger import Ledger

pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.DataWarning")
QUICK = {"paths": 800, "horizons": [1, 3], "levels": [0.01, 0.025], "window": 300}
FLAGS = ["--paths", "800", "--horizon", "1", "--horizon", "3", "--window", "300"]
BOOK = pd.Series({"AAPL": 4e5, "JPM": -2e5, "XOM": 3e5})
# The night's rows are written, and the process dies before they are committed.
KILLED = """
import os, sys
from torchvol.cli import main
from torchvol.money.ledger import Ledger
Ledger.settle = lambda *_: os._exit(9)
main(sys.argv[1:])
"""


@pytest.fixture(autouse=True)
def _few_candidates(monkeypatch):
    monkeypatch.setattr("torchvol.money.night._FEWEST_CANDIDATES", 0)


@pytest.fixture(scope="module")
def prices():
    return tv.datasets.load("stocks").loc["2018":"2020-04-30", ["AAPL", "JPM", "XOM", "KO", "AMD"]]


def arguments(folder, prices, book):
    prices.to_csv(folder / "prices.csv")
    book.rename("Market Value").rename_axis("Symbol").to_csv(folder / "book.csv")
    files = [folder / "prices.csv", "--positions", folder / "book.csv", "--state", folder / "desk"]
    return ["risk", *map(str, files), "--json", *FLAGS]


def dump(folder):
    with sqlite3.connect(folder / "ledger.sqlite") as connection:
        return list(connection.iterdump())


@pytest.mark.slow
def test_sixty_nights_with_a_listing_a_delisting_a_dividend_a_missed_night_and_a_kill(prices, tmp_path, capsys):
    """They run through the crash of March 2020, so there are breaches."""
    first = len(prices) - 60
    true = prices.copy()
    true.iloc[: first + 10, true.columns.get_loc("AMD")] = np.nan
    true.iloc[first + 20 :, true.columns.get_loc("XOM")] = np.nan
    reported = {}
    held = []
    for night in range(60):
        table = true.iloc[: first + night + 1].dropna(axis=1, how="all")
        if night >= 30:
            table = table.assign(JPM=table["JPM"] * 0.97)
        if night >= 45:
            table = table.drop(columns="XOM")
        book = pd.Series({"AAPL": 4e5 + 1e3 * night, "JPM": -2e5, "XOM": 3e5, "AMD": 1e5 * (night > 10), "Cash": 5e4})
        if night in (25, 40):
            held.append(held[-1])
            if night == 40:
                killed = subprocess.run([sys.executable, "-c", KILLED, *arguments(tmp_path, table, book)], check=False)
                assert killed.returncode == 9
            continue
        held.append(book.drop("Cash"))
        assert main(arguments(tmp_path, table, book)) == 0
        printed = json.loads(capsys.readouterr().out)
        assert printed["date"] == f"{table.index[-1]:%Y-%m-%d}"
        reported[printed["date"]] = printed["risk"]
        notes = {note["asset"]: note["note"] for note in printed["notes"]}
        assert ("AMD" in notes, "XOM" in notes) == (night > 10, night >= 20)

    last_price = true.ffill().to_numpy()[first:]
    amounts = pd.DataFrame(held).reindex(columns=true.columns).to_numpy()
    for horizon, rows in ((1, printed["history"]), (3, printed["longer_history"])):
        history = pd.DataFrame(rows).query("level == 0.01")
        gains = np.nansum(amounts[:-horizon] * (last_price[horizon:] / last_price[:-horizon] - 1), 1)
        close(history["outcome"], gains, 1e-9, 1e-6)
        assert history["target"].tolist() == [f"{date:%Y-%m-%d}" for date in true.index[first + horizon :]]
        assert history["breached"].tolist() == (gains < history["var"]).tolist()
        for row in history[history["origin"].isin(reported)].itertuples():
            assert row.var == reported[row.origin][0 if horizon == 1 else 2]["var"]
    lights = pd.DataFrame(printed["history"]).query("level == 0.025")
    assert lights["breached"].any()
    assert lights["traffic_light"].iloc[0] == "green"
    page = (tmp_path / "desk" / "report.html").read_text("utf-8")
    assert all(words in page for words in ("change in shortfall", "The largest contributors", "Basel light", "XOM: "))


def test_a_night_that_was_caught_up_is_the_one_that_would_have_been_reported(prices, tmp_path):
    for end in (-3, -2, -1):
        every = tv.risk(prices.iloc[:end], BOOK, state=tmp_path / "every", **QUICK)
    for end in (-3, -1):
        caught_up = tv.risk(prices.iloc[:end], BOOK, state=tmp_path / "some", **QUICK)
    assert len(every.breaches()) == 4
    pd.testing.assert_frame_equal(caught_up.breaches(), every.breaches())


def test_a_second_run_revised_prices_and_old_prices_leave_the_ledger_as_it_is(prices, tmp_path):
    tv.risk(prices.iloc[:-1], BOOK, state=tmp_path, **QUICK)
    first = tv.risk(prices, BOOK, state=tmp_path, **QUICK)
    before = dump(tmp_path)
    revised = prices.copy()
    revised.iloc[-2:] *= 1.05
    pd.testing.assert_frame_equal(tv.risk(revised, BOOK, state=tmp_path, **QUICK).table, first.table)
    with pytest.warns(tv.DataWarning, match="nothing was recorded"):
        tv.risk(prices.iloc[:-5], BOOK, state=tmp_path, **QUICK)
    with pytest.warns(tv.DataWarning, match="set `amend`"):
        close(tv.risk(prices, 2 * BOOK, state=tmp_path, **QUICK).table["es"], 2 * first.table["es"])
    assert dump(tmp_path) == before

    amended = tv.risk(prices, 2 * BOOK, state=tmp_path, amend=True, **QUICK)
    assert set(before) < set(dump(tmp_path))
    pd.testing.assert_frame_equal(tv.load(tmp_path).contributions, amended.contributions)


def test_a_price_that_arrives_late_is_counted_once(prices, tmp_path):
    late = prices.iloc[:-1].copy()
    late.iloc[-1, 0] = np.nan
    for table in (prices.iloc[:-2], late, prices):
        result = tv.risk(table, {"AAPL": 1e6}, state=tmp_path, **QUICK)
    outcomes = result.breaches().query("level == 0.01")["outcome"]
    close(outcomes, [0, 1e6 * (prices["AAPL"].iloc[-1] / prices["AAPL"].iloc[-3] - 1)])


def test_a_full_disk_loses_nothing_and_the_next_run_goes_on(prices, tmp_path, monkeypatch, capsys):
    assert main(arguments(tmp_path, prices.iloc[:-1], BOOK)) == 0
    before = dump(tmp_path / "desk")
    add = Ledger.add

    def add_without_room(ledger, night):
        ledger._connection.execute("PRAGMA max_page_count = 1")
        for _ in range(100):
            add(ledger, night)

    with monkeypatch.context() as patch:
        patch.setattr(Ledger, "add", add_without_room)
        assert main(arguments(tmp_path, prices, BOOK)) == 2
    assert "disk is full" in capsys.readouterr().err
    assert dump(tmp_path / "desk") == before
    assert main(arguments(tmp_path, prices, BOOK)) == 0
    assert len(json.loads(capsys.readouterr().out)["history"]) == 2


@pytest.mark.slow
def test_runs_at_once_take_turns(prices, tmp_path):
    for end in (-4, None):
        command = [sys.executable, "-m", "torchvol", *arguments(tmp_path, prices.iloc[:end], BOOK)]
        runs = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for _ in range(2)]
        one, other = (json.loads(run.communicate()[0]) for run in runs)
        assert [run.returncode for run in runs] == [0, 0]
        assert one == other
    assert sum(line.startswith('INSERT INTO "nights"') for line in dump(tmp_path / "desk")) == 5


def test_a_folder_with_other_things_and_a_damaged_ledger_are_refused(prices, tmp_path):
    (tmp_path / "notes.txt").write_text("mine", "utf-8")
    with pytest.raises(FileExistsError, match=r"notes\.txt"):
        tv.risk(prices, BOOK, state=tmp_path, **QUICK)
    tv.risk(prices, BOOK, state=tmp_path / "desk", **QUICK)
    (tmp_path / "desk" / "ledger.sqlite").write_bytes(b"not a database" * 100)
    with pytest.raises(ValueError, match="is damaged"):
        tv.risk(prices, BOOK, state=tmp_path / "desk", **QUICK)


def test_the_first_ledgers_still_open_and_go_on(tmp_path):
    """This folder was written once, from these made-up prices. Never write it again."""
    days = pd.bdate_range("2024-01-01", periods=205)
    made_up = pd.DataFrame(
        {name: 50 + np.arange(205) ** 2 * step % 23 / 10 for name, step in (("A", 7), ("B", 11))}, days
    )
    folder = shutil.copytree(Path(__file__).parents[1] / "io" / "format_1_money" / "ledger", tmp_path / "desk")
    saved = tv.load(folder)
    assert (saved.date, saved.positions.to_dict()) == (days[-2], {"A": 1000.0, "B": -500.0, "cash": 10.0})
    later = tv.risk(made_up, saved.positions, state=folder, **QUICK).breaches().query("level == 0.01")
    close(later["outcome"], (made_up.pct_change() @ [1000, -500]).iloc[-4:])
