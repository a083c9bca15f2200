import pytest

from tests import soak
from tests.support import NAMES
from torchvol.api.catalog import from_name

OF_PANELS = ["panel", "pooled:model=gjr-t", "pooled:model=beta-t-egarch2"]


# On a run of zeros, a fat tail, a regime or a variance in logs can collapse, and its forecasts are then withheld.
SOME_COLLAPSE = ("egarch", "gray", "grs", "level-garch", "level-gjr", "level-egarch", "garch-t:in_mean=var", "egarch-t")
SOME_COLLAPSE += ("figarch-t", "klaassen-t:regularize=true")
ALL_COLLAPSE = ("beta-t-egarch", *OF_PANELS[1:])


def check(name):
    model = from_name(name)
    for seed, kind in enumerate(soak.KINDS):
        data, window = soak.real_windows(model.takes, kind, seed, 2, 24)
        found, forecasts, withheld = soak.faults(model, data, window)
        assert not found, kind
        limit = 0.5
        if kind == "stale" and name in ALL_COLLAPSE:
            # Their reasons say to make the stale quotes NaN, and that must help.
            _, forecasts, withheld = soak.faults(model, data.drop(columns="thin").mask(data == 0), window - 20)
        elif kind == "stale":
            limit = 0.9 if name in SOME_COLLAPSE else 0.25
        assert withheld <= limit * forecasts, kind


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
