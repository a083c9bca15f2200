"""`Backtest.add`, and `--forecasts`."""

import numpy as np
import pandas as pd
import pytest

import torchvol as tv
from tests.support import close
from torchvol.cli import main

pytestmark = pytest.mark.filterwarnings("error::torchvol.errors.DataWarning")


@pytest.fixture(scope="module")
def returns(stocks):
    return stocks[["KO", "JPM"]].iloc[-500:]


@pytest.fixture(scope="module")
def plain(returns):
    return tv.backtest({"garch": tv.GARCH(), "ewma": tv.EWMA()}, returns, 300, refit_every=100, levels=[0.05])


def table(result, model, column):
    return result.forecasts.query("model == @model").pivot(index="target", columns="series", values=column)


def test_a_copy_of_a_model_scores_as_that_model_everywhere(plain, tmp_path):
    both = plain.add("mine", table(plain, "garch", "variance"), table(plain, "garch", "mean"))
    assert "mine" not in plain.evaluate().index
    of_tails = both.evaluate(by="year").filter(regex="^(quantile|fz)_")
    assert of_tails.loc["mine"].isna().all(axis=None)
    assert of_tails.loc["garch"].notna().all(axis=None)
    for scores in (both.evaluate(by="year").drop(columns=of_tails), both.mincer_zarnowitz(), both.confidence_set()):
        close(scores.loc["mine"], scores.loc["garch"], 1e-12)
    assert both.risk_tests().equals(plain.risk_tests())
    assert both.failures().empty
    both.save(tmp_path / "saved")
    assert tv.load(tmp_path / "saved").league().equals(both.league())
    plain.save(tmp_path / "plain")
    with pytest.raises((ValueError, OSError)):
        both.save(tmp_path / "plain")
    both.report(tmp_path / "report.html")
    assert "forecasts of mine were made elsewhere" in (tmp_path / "report.html").read_text("utf-8")


def test_the_loss_is_that_of_a_plain_formula(plain, returns):
    mine = (returns**2).rolling(20).mean().shift().iloc[300:]
    wanted = (np.log(mine) + returns**2 / mine).mean()
    close(plain.add("mine", mine.rename(index=lambda day: str(day.date()))).evaluate().loc["mine", "qlike"], wanted)


def test_a_part_of_the_period_and_of_the_horizons_is_said(plain, returns):
    mine = table(plain, "ewma", "variance")
    with pytest.warns(tv.EstimationWarning, match="dropped 100 of 400"):
        assert plain.add("mine", mine.iloc[50:]).evaluate()["count"].eq(150).all()
    with pytest.warns(tv.DataWarning, match="leave out the longer horizons"):
        longer = tv.backtest(tv.EWMA(), returns, 300, horizon=3).add("mine", mine)
    assert longer.evaluate()["count"].eq(200).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda v: v / 1e4, r"other units .* KO \("),
        (lambda v: v * 252, "other units"),
        (lambda v: v.shift(-1), "seems to have seen it"),
        (lambda v: pd.concat([v, v.iloc[:3].shift(400, freq="D")]), "3 dates, from 2023-.* not among the backtest's"),
        (lambda v: v.assign(PEP=1.0), "series that the backtest lacks, which were left out: PEP"),
    ],
)
def test_likely_mistakes_are_warned_of(change, message, plain):
    with pytest.warns(tv.DataWarning, match=message):
        plain.add("mine", change(table(plain, "garch", "variance")))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda v: ("garch", v), "named 'garch' already"),
        (lambda v: ("mine", v.shift(900, freq="D")), "no value for any of the backtest's targets, which run from 2022"),
        (lambda v: ("mine", v[["KO"]]), "no column for the series JPM"),
        (lambda v: ("mine", v.assign(JPM=0.0)), "is not positive for JPM at 2022"),
        (lambda v: ("mine", v, 0 * v.iloc[1:]), "has no mean for KO at 2022"),
    ],
)
def test_bad_tables_are_refused(arguments, message, plain):
    with pytest.raises(ValueError, match=message):
        plain.add(*arguments(table(plain, "garch", "variance")))


def test_the_command_line_takes_forecasts(plain, returns, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    returns.to_csv("returns.csv")
    table(plain, "garch", "variance").to_csv("mine.csv")
    command = ["backtest", "returns.csv", "--input", "returns", "-m", "ewma", "--window", "300", "--refit-every", "0"]
    assert main([*command, "--forecasts", "network=mine.csv", "--out", "out"]) == 0
    assert "network" in capsys.readouterr().out
    assert main(["report", "out", "--forecasts", "later=mine.csv"]) == 0
    assert "later" in (tmp_path / "out" / "report.html").read_text("utf-8").partition("The forecasts of")[2][:10]
    (tmp_path / "study.toml").write_text(
        '[data]\nfile = "returns.csv"\ninput = "returns"\n[models]\newma = "ewma"\n[[backtest]]\nwindow = 300\n'
        '[forecasts]\nlisted = "mine.csv"\n',
        "utf-8",
    )
    assert main(["run", "study.toml"]) == 0
    assert "listed" in capsys.readouterr().out
    for flag, message in (
        ("mine.csv", "NAME=FILE"),
        ("ewma=mine.csv", "no other model"),
        ("a=absent.csv", "absent.csv"),
    ):
        assert main([*command, "--forecasts", flag]) == 2
        assert message in capsys.readouterr().err
