"""The long forms of the tests that run over every model and every statistical test."""

from benchmarks.harness import Peers, row
from tests import sizes as simulations
from tests import soak as soaking
from torchvol.api.catalog import from_name
from torchvol.base.model import Model
from torchvol.base.registry import REGISTRY

_VARIANTS = ("garch-t", "gjr-skewt", "egarch-t", "aparch-ged", "figarch-t", "garch-t:in_mean=var", "egarch:in_mean=log")
_VARIANTS += ("garch:ar=1,ma=1", "realized-garch-t", "klaassen-t:regularize=true", "sv-t:leverage=true", "vasicek2")
_VARIANTS += ("beta-t-egarch2", "pooled:model=gjr-t", "pooled:model=beta-t-egarch2")


def soak(pool: Peers) -> None:
    """Every model on short, long, stale and crashing real windows, refitted every 8 rows: faults, and days withheld."""
    for name in (*(name for name, make in REGISTRY.items() if isinstance(make(), Model)), *_VARIANTS):
        model = from_name(name)
        runs = [
            soaking.faults(model, *soaking.real_windows(model.takes, kind, seed, 5, 64))
            for kind in soaking.KINDS
            for seed in range(10, 13)
        ]
        faults = [fault for found, _, _ in runs for fault in found]
        forecasts = sum(count for _, count, _ in runs)
        withheld = sum(count for _, _, count in runs)
        row(name, f"{len(faults)} faults; {withheld / forecasts:.1%} of {forecasts:,}", "no fault", not faults)
        for fault in faults[:3]:
            print(f"      {fault}")


def sizes(pool: Peers) -> None:
    """How often each test at 5% rejects a true null, over 1,000 simulated series, or 300 for yields and the MCS."""
    for null, rates in {
        "normal GARCH": simulations.of_one_model(1000, 22, 1),
        "GARCH with t(6) errors": simulations.of_one_model(1000, 22, 1, nu=6.0),
        "Vasicek yields": simulations.of_yields(300, 12, 1),
        "1% VaR": simulations.of_risk(1000, 1, 0.01, 1) | simulations.of_risk(1000, 10, 0.01, 1),
        "5% VaR": simulations.of_risk(1000, 1, 0.05, 1) | simulations.of_risk(1000, 10, 0.05, 1),
        "white noise": simulations.of_overlapping_comparisons(1000, 10, 1) | simulations.of_confidence_set(300, 2, 1),
        **{f"errors of persistence {rho}": simulations.of_comparisons(1000, rho, 1) for rho in (0.9, 0.99)},
        "in sample": simulations.in_sample(1000, 1),
    }.items():
        for (test, horizon), rate in rates.items():
            row(f"{test}, {null}, horizon {horizon}", f"{rate:.1%}")
