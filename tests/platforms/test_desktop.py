"""Wildcards, locked files, closed pipes and strict systems. `scripts/test-platforms` runs these on Windows too."""

import codecs
import errno
import os
import subprocess
import sys
import threading
from pathlib import Path

import pandas as pd
import pytest

import torchvol as tv
from tests.support import close
from torchvol import locks
from torchvol.cli import main

FIT = ["fit", "example:stocks", "--column", "KO", "--from", "2021", "-m", "constant"]
COMMAND = [sys.executable, "-m", "torchvol"]


@pytest.fixture
def quotes(tmp_path):
    folder = tmp_path / "prices [2022]"
    folder.mkdir()
    prices = tv.datasets.load("stocks").loc["2022":, ["JPM", "KO", "PG"]]
    for name in prices:
        prices[name].rename("Close").to_csv(folder / f"{name}.csv")
    (folder / "~$KO.csv").write_bytes(b"\x05owner")
    return folder, prices


def test_wildcards_are_expanded_where_the_shell_leaves_them(quotes, capsys):
    folder, prices = quotes
    close(tv.read(folder / "*.csv", "prices"), prices)
    assert list(tv.read([str(folder / "??.csv")], "prices")) == ["KO", "PG"]
    assert main(["inspect", str(folder / "*.csv")]) == 0
    assert "3 series (JPM, KO, PG)" in capsys.readouterr().out
    with pytest.raises(FileNotFoundError, match=r"no file matches .*\*\.xlsx"):
        tv.read(folder / "*.xlsx")


def test_a_tilde_is_the_home_folder(quotes, monkeypatch):
    folder, prices = quotes
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(folder))
    close(tv.read("~/KO.csv", "prices"), prices[["KO"]])


@pytest.fixture
def hold(monkeypatch):
    """Opens a file as Excel does. Only Windows then refuses to replace it, so elsewhere that refusal is imitated."""
    held = {}
    replace = Path.replace

    def replace_unless_held(source, target):
        if target in held and not held[target].closed:
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(source, target)

    if sys.platform != "win32":
        monkeypatch.setattr(Path, "replace", replace_unless_held)
    yield lambda path: held.setdefault(path, path.open("rb"))
    for file in held.values():
        file.close()


def test_a_table_that_is_open_is_retried_and_then_named_and_the_others_are_written(hold, tmp_path, capsys, monkeypatch):
    assert main([*FIT, "--out", str(tmp_path)]) == 0
    first, *others = sorted((tmp_path / "tables").glob("*.csv"))
    table = first.read_bytes()
    first.write_bytes(b"old")
    for path in others:
        path.unlink()
    file = hold(first)
    monkeypatch.setattr(locks, "_PAUSES", [0.01] * 3)
    capsys.readouterr()
    assert main(["report", str(tmp_path)]) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert "Excel" in message
    assert first.name in message
    assert first.read_bytes() == b"old"
    assert sorted((tmp_path / "tables").glob("*.csv")) == [first, *others]
    assert not list(tmp_path.rglob(".torchvol-partial-*"))

    monkeypatch.setattr(locks, "_PAUSES", [0.05] * 2000)
    threading.Timer(0.3, file.close).start()
    tv.load(tmp_path).report(first)
    assert first.read_bytes() not in (b"old", table)


def test_a_locked_input_is_retried_and_then_named(quotes, monkeypatch):
    path = quotes[0] / "KO.csv"
    refusals = [PermissionError(errno.EACCES, "Permission denied")] * (len(locks._PAUSES) + 2)
    plain_open = Path.open

    def open_unless_refused(file, *arguments):
        if refusals:
            raise refusals.pop()
        return plain_open(file, *arguments)

    monkeypatch.setattr(locks.time, "sleep", lambda seconds: None)
    monkeypatch.setattr(Path, "open", open_unless_refused)
    with pytest.raises(PermissionError, match=r"KO\.csv: another program, such as Excel, has it open"):
        tv.read(path)
    assert len(refusals) == 1
    close(tv.read(path, "prices"), quotes[1][["KO"]])


def test_exported_tables_have_the_mark_that_excel_needs_for_their_names(quotes, tmp_path):
    file = tmp_path / "prices.csv"
    quotes[1].rename(columns={"KO": "Société Générale", "PG": "トヨタ"}).to_csv(file)
    assert main(["fit", str(file), "-m", "constant", "--horizon", "1", "--out", str(tmp_path / "out")]) == 0
    tables = list((tmp_path / "out" / "tables").glob("*.csv"))
    assert len(tables) > 3
    assert all(table.read_bytes().startswith(codecs.BOM_UTF8) for table in tables)
    params = pd.read_csv(tmp_path / "out" / "tables" / "fit-constant-params.csv")
    assert params["series"].tolist() == ["JPM", "Société Générale", "トヨタ"]


@pytest.mark.parametrize("is_buffered", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_reader_that_leaves_costs_no_result_and_makes_no_noise(is_buffered, tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    environment = os.environ | {"PYTHONUNBUFFERED": "" if is_buffered else "1"}
    streams = {"stdin": subprocess.DEVNULL, "stdout": writing, "stderr": subprocess.PIPE}
    done = subprocess.run([*COMMAND, *FIT, "--out", tmp_path], **streams, env=environment, check=False)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, b"")
    assert tv.load(tmp_path).converged.all()
    assert (tmp_path / "report.html").is_file()


def test_an_error_keeps_its_status_when_nobody_reads_it():
    reading, writing = os.pipe()
    os.close(reading)
    streams = {"stdin": subprocess.DEVNULL, "stdout": writing, "stderr": writing}
    statuses = [subprocess.run([*COMMAND, flag], **streams, check=False).returncode for flag in ("--help", "--wrong")]
    os.close(writing)
    assert statuses == [0, 2]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a device that is always full")
def test_output_that_is_lost_to_a_full_disk_is_an_error():
    with open("/dev/full", "wb") as full:
        done = subprocess.run([*COMMAND, "--version"], stdout=full, stderr=subprocess.PIPE, check=False)
    assert done.returncode == 2
    assert done.stderr.startswith(b"error: could not write to standard output")


WITHOUT_GENERATED_CODE = """
import ctypes, sys
import torchvol as tv

# This is how Linux hardens a service: memory that was written can never be run. 65 is PR_SET_MDWE.
if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):
    sys.exit(77)
returns = tv.log_returns(tv.datasets.load("stocks")["KO"].iloc[-61:])
print(tv.EWMA().fit(returns).forecast(2, [0.01], paths=200).iloc[-1]["var_0.01"])
tv.EWMA().fit(returns, backend="compiled")
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the test knows only Linux's way to forbid generated code")
def test_a_system_that_refuses_generated_code_gets_the_same_numbers_and_a_warning():
    done = subprocess.run([sys.executable, "-c", WITHOUT_GENERATED_CODE], capture_output=True, text=True, check=False)
    if done.returncode == 77:
        pytest.skip("this Linux can't forbid generated code")
    returns = tv.log_returns(tv.datasets.load("stocks")["KO"].iloc[-61:])
    close(float(done.stdout), tv.EWMA().fit(returns).forecast(2, [0.01], paths=200).iloc[-1]["var_0.01"], 1e-5)
    assert "EagerFallbackWarning" in done.stderr
    assert "NotCompiledError" in done.stderr.splitlines()[-1]
    assert "security policy" in done.stderr.splitlines()[-1]
