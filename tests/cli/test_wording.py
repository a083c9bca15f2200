"""What the commands and reports say: units, days, significance, what is wrong, and their help."""

import html
import re
import shlex

import numpy as np
import pandas as pd
import pytest
import typer

import torchvol as tv
from tests.support import close
from torchvol.cli import main
from torchvol.cli.commands import GROUPS, app, study_file
from torchvol.data.timeline import period_of

COMMANDS = typer.main.get_command(app).commands
STOCKS = ["example:stocks", "--column", "KO", "--column", "PG", "--from", "2020"]


@pytest.fixture
def printed(capsys):
    def run(*arguments):
        assert main(list(map(str, arguments))) == 0
        return " ".join(capsys.readouterr().out.split())

    return run


def text_of(page):
    visible = re.sub(r"(?s)<(script|style).*?</\1>|<[^>]*>", " ", page.read_text("utf-8"))
    return " ".join(html.unescape(visible).split())


def worth_a_look(page):
    table = re.search(r"(?s)<summary>Worth a look.*?<tbody>(.*?)</tbody>", page.read_text("utf-8"))
    rows = re.findall(r"<th>(.*?)</th><td[^>]*>(.*?)</td>", table[1] if table else "")
    return [(name, html.unescape(why)) for name, why in rows]


def normal_returns(rows, series, frequency="B"):
    values = np.random.default_rng(0).standard_normal((rows, series))
    return pd.DataFrame(values, pd.date_range("1990-01-01", periods=rows, freq=frequency)).add_prefix("s")


@pytest.mark.parametrize(
    ("frequency", "period"),
    [("B", "day"), ("D", "day"), ("W-WED", "week"), ("ME", "month"), ("QE", "quarter"), ("h", "step"), ("3D", "step")],
)
def test_a_row_is_named_after_the_spacing_of_the_dates(frequency, period):
    data = normal_returns(90, 1, frequency)
    assert period_of(data.index) == period
    # Origins five rows apart are a week apart, and always on the same weekday.
    assert tv.backtest(tv.Constant(), data, 50, step=5)._period == period
    assert period_of(data.index.astype(str)) == period
    assert tv.backtest(tv.Constant(), data.reset_index(drop=True), 50)._period == "step"


def test_a_backtest_of_prices_gives_its_units_speaks_of_days_and_says_that_a_lead_is_not_significant(printed, tmp_path):
    models = ["-m", "ewma", "-m", "ewma:decay=0.941"]
    said = printed("backtest", *STOCKS, *models, "--window", 600, "--horizon", 2, "--level", 0.05, "--out", tmp_path)
    for text in (said, text_of(tmp_path / "report.html")):
        assert "The prices became percent log returns" in text
        assert "variances in percent squared" in text
        assert "total variance over 2 days" in text
        assert "one-day" in text
        assert re.search(r"Its lead over \S+ is not significant", text)
        assert not re.search(r"\b(step|row)s?\b", re.sub(r"\([\d,]+ rows?\)", "", text))
    assert (tmp_path / "tables" / "out-of-sample-losses-one-step-ahead.csv").exists()


def test_a_clear_lead_is_called_significant(printed):
    said = printed("backtest", *STOCKS, "-m", "ewma", "-m", "ewma:decay=0.3", "--window", 300, "--refit-every", 0)
    assert "Its lead over ewma:decay=0.3 is significant" in said


def test_data_that_are_not_prices_keep_their_units_and_their_months(printed):
    said = printed("fit", "example:rates", "-m", "level-garch", "--to", "1975")
    assert "used as given: rates, likely in percent" in said
    assert "Horizons are in months" in said
    assert "531 months from 1946" in printed("inspect", "example:rates")


def test_a_yield_model_of_one_rate_is_not_said_to_forecast_its_change(printed):
    said = printed("fit", "example:rates", "-m", "vasicek", "--to", "1960")
    assert "Yields are in the units of the data" in said
    assert "rate's change" not in said


def test_nothing_is_worth_a_look_where_nothing_is_wrong(tmp_path):
    data = normal_returns(900, 8)
    assert worth_a_look(tv.Constant().fit(data).report(tmp_path / "fit.html", series="s0")) == []
    result = tv.backtest(tv.Constant(), data, 500, refit_every=None, levels=[0.05])
    assert worth_a_look(result.report(tmp_path / "backtest.html", series="s0")) == []


def test_a_model_that_fails_kupiecs_test_everywhere_is_listed_once(tmp_path):
    models = {"sound": tv.Constant(), "narrow": tv.Constant().hold(omega=0.5)}
    result = tv.backtest(models, normal_returns(1500, 12), 500, refit_every=None, levels=[0.01])
    (model, why), *rest = worth_a_look(result.report(tmp_path / "page.html", series="s0"))
    assert model == "narrow"
    assert "fails Kupiec's test on 12 of 12 series" in why
    assert len(rest) == 6
    assert re.fullmatch(r"\d more", rest[-1][0])
    assert all("sound" not in f"{name} {text}" for name, text in rest)


def test_a_bad_tick_is_worth_a_look_and_the_other_series_are_not(tmp_path):
    data = normal_returns(900, 8)
    data.loc["1991-03-04", "s3"] = 25
    ((series, why),) = worth_a_look(tv.Constant().fit(data).report(tmp_path / "page.html", series="s0"))
    assert series == "s3"
    assert "standard deviations at 1991-03-04" in why


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_every_flag_under_a_heading(command, capsys):
    assert main([command, "--help"]) == 0
    text = capsys.readouterr().out
    assert set(re.findall(r"(?m)^(\w[\w ]+):$", text)) <= {"Arguments", *GROUPS}
    options = {parameter.name for parameter in COMMANDS[command].params if parameter.param_type_name == "option"}
    assert options <= set(" ".join(GROUPS.values()).split())
    flags = [flag for parameter in COMMANDS[command].params for flag in parameter.opts if flag.startswith("--")]
    assert [flag for flag in flags if not re.search(rf"(?m)^  (\S+, )?{flag}\b", text)] == []
    assert f"Example:\n    torchvol {command} " in text or not COMMANDS[command].params


@pytest.mark.slow
def test_the_examples_in_the_help_run(printed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "broker.csv").write_text("asset,value\nKO,1000\nJPM,-500\n", "utf-8")
    examples = [line for command in COMMANDS.values() for line in re.findall(r"(?m)^ +torchvol (.*)", command.help)]
    assert len(examples) == len(COMMANDS) - 1
    for example in examples:
        assert printed(*shlex.split(example))


def test_a_study_is_found_by_name_unless_the_user_has_such_a_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "schmitt").mkdir()
    assert "Schmitt" in study_file("schmitt").read_text("utf-8")
    (tmp_path / "ahrens").write_text("mine", "utf-8")
    assert study_file("ahrens").read_text("utf-8") == "mine"
    assert main(["run", "schmidt"]) == 2
    assert "ahrens, albrecht-mayer, regime-sv, satoyoshi, schmitt" in capsys.readouterr().err


def test_the_table_of_bics_has_each_value_under_its_own_model_and_series(printed):
    """pandas 2.2 mixes them up in an unsorted `unstack`, and `scripts/test-lowest` runs this on it."""
    columns = ["PG", "AAPL", "KO"]
    models = {"ewma": tv.EWMA(), "constant": tv.Constant()}
    chosen = [*(f"--column={name}" for name in columns), *(f"--model={name}" for name in models)]
    table = printed("fit", "example:stocks", "--from", 2021, *chosen).partition("BIC (lower is better)")[2].split()
    returns = tv.log_returns(tv.datasets.load("stocks").loc["2021":, columns])
    assert (table[:2], table[2::3]) == (list(models), columns)
    for place, model in enumerate(models.values(), 3):
        close(list(map(float, table[place::3])), model.fit(returns).bic, 1e-5)
