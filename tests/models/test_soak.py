import pytest

from tests import soak
from tests.support import NAMES
from torchvol.api.catalog import from_name

OF_PANELS = ["panel", "pooled:model=gjr-t", "pooled:model=beta-t-egarch2"]


def check(name):
    model = from_name(name)
    for seed, kind in enumerate(soak.KINDS):
        found, forecasts, withheld = soak.faults(model, *soak.real_windows(model.takes, kind, seed, 2, 24))
        assert not found, kind
        assert withheld <= forecasts * (1 if kind == "stale" else 0.5), kind


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [*NAMES, "garch-t:in_mean=var", "egarch-t", "figarch-t", "klaassen-t:regularize=true", *OF_PANELS]
)
def test_every_model_gives_a_sane_forecast_or_a_reason(model):
    check(model)


def test_the_soak_test_finds_an_estimate_outside_its_region(monkeypatch):
    check("garch")
    monkeypatch.setitem(soak.REGIONS, "GARCH", lambda p: p["beta"] < 0.01)
    with pytest.raises(AssertionError, match="outside their region"):
        check("garch")
