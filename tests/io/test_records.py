"""A later release may add options, and the folders saved before them are still those of the same call."""

import dataclasses

import pytest

import torchvol as tv
from tests.io import calls
from torchvol.base.registry import CLASSES
from torchvol.cli.study import BacktestPlan, FitPlan, SamplePlan, Source, StudyFile
from torchvol.storage.records import model_record

pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")


def as_of_a_later_release(model):
    """The same built-in class, with one more option."""
    new_option = "novel", int, dataclasses.field(default=0, kw_only=True)
    later = dataclasses.make_dataclass(model.__name__, [new_option], bases=(model,), frozen=True, repr=False)
    later.__module__ = model.__module__
    return later


@pytest.mark.parametrize("model", [model for model in CLASSES.values() if model is not tv.Pooled])
def test_a_new_option_of_a_model_is_recorded_only_when_it_is_used(model):
    later = as_of_a_later_release(model)
    assert model_record(later()) == model_record(model())
    assert model_record(later(novel=1))["options"] == model_record(model())["options"] | {"novel": 1}


@pytest.mark.parametrize("model", [tv.GJR, tv.DCC])
def test_a_model_with_a_new_option_takes_its_old_folder_and_refuses_it_when_that_is_set(model, tmp_path):
    later = as_of_a_later_release(model)
    saved = tv.backtest(model(), calls.returns(), 155, out=tmp_path)
    assert tv.backtest(later(), calls.returns(), 155, out=tmp_path).forecasts.equals(saved.forecasts)
    with pytest.raises(FileExistsError, match="other models"):
        tv.backtest(later(novel=1), calls.returns(), 155, out=tmp_path)


@pytest.mark.parametrize(
    ("table", "given"),
    [
        (Source, {"file": "prices.csv"}),
        (FitPlan, {}),
        (SamplePlan, {"models": ["sv"]}),
        (BacktestPlan, {"window": 100}),
        (StudyFile, {"data": {"file": "prices.csv"}, "models": {"a": "garch"}, "fit": {}}),
    ],
)
def test_a_new_key_of_a_study_is_recorded_only_when_it_is_used(table, given):
    later = type(table.__name__, (table,), {"__annotations__": {"novel": int}, "novel": 0, "__module__": __name__})
    record = table.model_validate(given).record()
    assert later.model_validate(given).record() == record
    assert later.model_validate(given | {"novel": 1}).record() == record | {"novel": 1}


def test_a_subclass_of_dcc_has_the_record_that_format_1_gave_it():
    class Mine(tv.DCC): ...

    assert model_record(Mine(tv.GJR())) == model_record(tv.DCC(tv.GJR())) | {"class": "Mine"}


def test_a_record_with_an_option_of_a_later_release_is_refused_by_name(tmp_path):
    later = as_of_a_later_release(tv.DCC)
    later(novel=1).fit(calls.returns()).save(tmp_path)
    with pytest.raises(ValueError, match="DCC has no option 'novel'"):
        tv.load(tmp_path)
