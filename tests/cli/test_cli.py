import json
import shutil
import subprocess
import sys

import pandas as pd
import pytest

import torchvol as tv
from tests.support import NAMES, ROOT, close, shared_path, simulated
from torchvol.api.catalog import from_name
from torchvol.cli import main
from torchvol.cli.streams import guarded_streams
from torchvol.progress import progress_bar

STUDIES = sorted(path.stem for path in (ROOT / "configs").glob("*.toml"))
FEW_STOCKS = ["example:stocks", "--column", "KO", "--column", "PG", "--from", "2020-01-01"]


@pytest.fixture
def command(capsys):
    def run(*arguments):
        status = main(list(map(str, arguments)))
        return status, *capsys.readouterr()

    return run


def test_help_does_not_import_pytorch():
    code = "import sys; from torchvol.cli import main; main(['--help']); sys.exit('torch' in sys.modules)"
    assert "backtest" in subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout


def test_names(command):
    assert all(f"\n{name} " in command("models")[1] for name in NAMES)
    assert from_name("klaassen3-t:asymmetric=true") == tv.MSGARCH("klaassen", 3, True, dist="t")
    assert from_name("vasicek2") == tv.Vasicek(2)
    assert from_name("level-garch:power=none") == tv.LevelGARCH(power=None)


def test_fit_prints_saves_and_reports_again(command, tmp_path):
    arguments = [
        "fit",
        *FEW_STOCKS,
        "-m",
        "garch",
        "-m",
        "constant",
        "--horizon",
        2,
        "--level",
        0.01,
        "--out",
        tmp_path,
    ]
    status, out, err = command(*arguments)
    assert (status, err) == (0, "")
    assert "var_0.01" in out
    prices = tv.datasets.load("stocks").loc["2020":, ["KO", "PG"]]
    close(tv.load(tmp_path)["garch"].params, tv.GARCH().fit(tv.log_returns(prices)).params)
    first = (tmp_path / "report.html").read_text("utf-8")
    (tmp_path / "report.html").unlink()
    assert command("report", tmp_path)[0] == 0
    assert (tmp_path / "report.html").read_text("utf-8") == first
    assert command(*arguments, "-m", "gjr")[0] == 2


def test_backtest_and_sample(command, tmp_path):
    status, out, err = command(
        "backtest", *FEW_STOCKS, "-m", "garch", "-m", "ewma", "--window", 700, "--progress", "--out", tmp_path / "b"
    )
    assert status == 0
    assert "fits per second" in out
    assert all(f" s {stage}" in out.splitlines()[-2] for stage in ("starting", "fitting", "reporting"))
    assert "fitting windows" in err
    assert out.splitlines()[-1] == f"Report: {tmp_path / 'b' / 'report.html'}"
    status, out, _ = command(
        "sample",
        "example:rates",
        "-m",
        "level-sv",
        "--draws",
        20,
        "--burn",
        20,
        "--horizon",
        1,
        "--out",
        tmp_path / "s",
    )
    assert status == 0
    assert isinstance(tv.load(tmp_path / "s"), tv.Posterior)


@pytest.mark.slow
def test_local_workers(tmp_path):
    arguments = [sys.executable, "-m", "torchvol", "fit", *FEW_STOCKS, "-m", "garch"]
    spread, alone = (
        subprocess.run(arguments + more, check=True, capture_output=True, text=True)
        for more in (["--workers", "2"], [])
    )
    assert spread.stdout == alone.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "missing.csv", "-m", "garch"], "no file"),
        (["fit", "example:stocks", "-m", "garhc"], "nearest is 'garch'"),
        (["fit", "example:stocks", "-m", "garch:r=2"], "'r'"),
        (["fit", "example:stocks", "-m", "vasicek"], "holds prices"),
        (["fit", "example:stocks", "--modle", "garch"], "--modle"),
        (["backtest", *FEW_STOCKS, "-m", "garch", "--window", "9999"], "nothing to forecast"),
        (["sample", "example:stocks", "-m", "garch"], "can be sampled"),
        (["report", "."], "not a saved"),
    ],
)
def test_a_bad_call_is_one_line_and_status_2(arguments, message, command):
    status, out, err = command(*arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_status_1_when_nothing_can_be_fitted(command, tmp_path):
    pd.DataFrame({"flat": [5.0] * 50}).to_csv(tmp_path / "flat.csv", index=False)
    status, _, err = command("fit", tmp_path / "flat.csv", "-m", "garch", "--out", tmp_path / "out")
    assert status == 1
    assert "no series could be fitted" in err


QUOTES = "Data,Otwarcie,Zamkniecie,Uwagi\n" + "".join(
    f"{day:%d/%m/%Y},10,{10 + number % 7 / 10},ok\n"
    for number, day in enumerate(pd.bdate_range("2016-01-01", "2016-04-29").delete(range(50, 60)))
)


def test_inspect_says_what_was_understood_without_pytorch(tmp_path):
    (tmp_path / "q.csv").write_text(QUOTES, "utf-8")
    code = "import sys; from torchvol.cli import main; sys.exit(main(sys.argv[1:]) or 'torch' in sys.modules)"
    out = subprocess.run(
        [sys.executable, "-c", code, "inspect", tmp_path / "q.csv"], check=True, capture_output=True, text=True
    ).stdout
    for fact in (
        "1 series (Zamkniecie), 76 days from 2016-01-01 to 2016-04-29; prices",
        "2016-03-10 to 2016-03-25",
        "another field of the quote: Otwarcie",
        "not numbers: Uwagi",
    ):
        assert fact in out


@pytest.mark.parametrize(("order", "first"), [("--dayfirst", "2016-02-01"), ("--monthfirst", "2016-01-04")])
def test_a_fit_names_its_data_and_reads_its_span_as_told(order, first, command, tmp_path):
    pd.DataFrame(
        {"p": 100 + simulated("constant", 100)[0].cumsum().to_numpy()}, pd.bdate_range("2016-01-01", periods=100)
    ).to_csv(tmp_path / "p.csv")
    status, _, err = command("fit", tmp_path / "p.csv", "-m", "ewma", "--from", "01/02/2016", order)
    assert (status, err.count("\n")) == (0, 1)
    assert f"days from {first}" in err


def test_messages_name_flags(command, tmp_path):
    (tmp_path / "q.csv").write_text(QUOTES, "utf-8")
    (tmp_path / "unclear.csv").write_text("date,a\n01/02/2020,1\n01/03/2020,-2\n", "utf-8")
    for arguments, flag in (
        (["fit", tmp_path / "q.csv", "-m", "ewma", "--input", "returns", "--date-column", "x"], "--date-column"),
        (["fit", tmp_path / "unclear.csv", "-m", "ewma"], "--dayfirst"),
        (["fit", tmp_path / "unclear.csv", "-m", "ewma", "--dayfirst"], "--input returns"),
        (["fit", tmp_path / "unclear.csv", "-m", "ckls", "--dayfirst"], "model option :shift"),
        (["backtest", *FEW_STOCKS, "-m", "ewma", "--window", 9999], "--window 9999"),
        (["backtest", *FEW_STOCKS, "-m", "ewma", "--window", 99, "--on-failure", "x"], "--on-failure must"),
    ):
        err = command(*arguments)[2]
        assert flag in err
        assert "`" not in err


def test_other_libraries_names_lead_to_ours():
    for theirs, ours in (("gjr-garch", "gjr"), ("garch-student", "garch-t"), ("GJRGARCH-sstd", "gjr-skewt")):
        with pytest.warns(UserWarning, match=f"taken as '{ours}'"):
            assert from_name(theirs) == from_name(ours)


@pytest.mark.parametrize("kind", ["backtest", "fit", "posterior", "yield_fit"])
def test_a_manifest_that_lacks_any_key_gives_no_traceback(kind, command, tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "io" / "format_1" / kind, tmp_path / kind)
    manifest = json.loads((folder / "manifest.json").read_text("utf-8"))
    for key in manifest.keys() - ({"seed"} if kind == "posterior" else set()):
        (folder / "manifest.json").write_text(json.dumps({k: v for k, v in manifest.items() if k != key}), "utf-8")
        status, _, err = command("report", folder)
        assert (status, err.count("\n")) == (2, 1), key


STUDY = """
[data]
file = "data.csv"
input = "returns"
[select]
prefer_column = "r"
proxy_column = "rv"
[models]
flat = "constant"
garch = "garch"
[fit]
likelihood_ratios = [["flat", "garch"]]
[[backtest]]
fit_until = 2020-10-01
[periods]
autumn = [2020-10-01, 2020-11-30]
"""


def test_a_study_runs_and_a_mistyped_key_is_refused_with_the_nearest(command, tmp_path):
    returns = simulated("garch", 400)[0].set_axis(pd.date_range("2020-01-01", periods=400))
    pd.DataFrame({"r": returns, "rv": returns**2 + 0.1}).to_csv(tmp_path / "data.csv")
    (tmp_path / "study.toml").write_text(STUDY, "utf-8")
    assert command("run", tmp_path / "study.toml", "--out", tmp_path / "out")[0] == 0
    assert command("report", tmp_path / "out")[0] == 0
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert all(text in page for text in ("against the realized variance", "autumn", "Likelihood-ratio"))
    (tmp_path / "study.toml").write_text(STUDY.replace("fit_until", "fit_untill"), "utf-8")
    status, _, err = command("run", tmp_path / "study.toml")
    assert status == 2
    assert "'fit_untill'; the nearest is 'fit_until'" in err


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_each_config_runs_on_the_example_data(name, command, tmp_path):
    assert command("run", name, "--out", tmp_path)[0] == 0
    assert "forecasts best by" in (tmp_path / "report.html").read_text("utf-8")


def test_a_config_takes_the_users_file(command):
    status, out, _ = command("run", ROOT / "configs" / "schmitt.toml", "--data", shared_path("dax_daily_1987_1992.csv"))
    assert status == 0
    assert "1,500 days from 1987-01-05" in out


def test_a_studys_choice_of_series_does_not_hold_for_other_data(command, tmp_path):
    simulated("garch", 300)[0].set_axis(pd.date_range("2020-01-01", periods=300)).rename("r").to_csv(tmp_path / "r.csv")
    study = 'series = ["gone"]\n[data]\nfile = "r.csv"\ninput = "returns"\n[models]\ngarch = "garch"\n[fit]\n'
    (tmp_path / "study.toml").write_text(study, "utf-8")
    assert "gone" in command("run", tmp_path / "study.toml")[2]
    assert command("run", tmp_path / "study.toml", "--data", tmp_path / "r.csv", "--input", "returns")[0] == 0


def test_a_bad_second_model_is_refused_before_the_first_is_fitted(command, tmp_path):
    simulated("garch", 300)[0].set_axis(pd.date_range("2020-01-01", periods=300)).to_csv(tmp_path / "r.csv")
    status, out, err = command("fit", tmp_path / "r.csv", "--input", "returns", "-m", "garch", "-m", "gjr:dist=wide")
    assert (status, out) == (2, "")
    assert "wide" in err


def test_a_terminal_code_in_a_name_is_spelled_out(command, tmp_path):
    returns = simulated("garch", 100, 2).set_axis(pd.date_range("2020-01-01", periods=100))
    returns.set_axis(["\x1b[2JKO", "PEP"], axis=1).to_csv(tmp_path / "r.csv")
    status, out, err = command("fit", tmp_path / "r.csv", "--input", "returns", "-m", "ewma")
    assert status == 0
    assert "\x1b" not in out + err
    assert r"\x1b[2JKO" in out


@pytest.mark.slow
def test_each_model_has_its_own_tables_whatever_its_label(command, tmp_path):
    simulated("garch", 200)[0].set_axis(pd.date_range("2020-01-01", periods=200)).to_csv(tmp_path / "r.csv")
    models = {"基准": "constant", "模型": "ewma", "A+": "garch", "A-": "gjr-skewt"}
    listed = "".join(f'"{name}" = "{model}"\n' for name, model in models.items())
    study = f'[data]\nfile = "r.csv"\ninput = "returns"\n[models]\n{listed}[fit]\n'
    (tmp_path / "study.toml").write_text(study, "utf-8")
    assert command("run", tmp_path / "study.toml", "--out", tmp_path / "out")[0] == 0
    tables = tmp_path / "out" / "tables"
    assert len(list(tables.glob("*params*.csv"))) == 4
    assert len(list(tables.glob("*基准*params*.csv"))) == 1
    assert all("mu" in path.read_text("utf-8") for path in tables.glob("*-a-estimates*.csv"))


def test_the_progress_bar_keeps_its_own_terminal_codes(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with guarded_streams(), progress_bar("fitting", 2, True, long=True) as advance:
        advance(2)
    shown = capsys.readouterr().err
    assert "\x1b[" in shown
    assert r"\x1b" not in shown
