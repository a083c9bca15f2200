"""Simulated tails, against a plain loop over the same draws."""

import pytest
import torch

import torchvol as tv
from tests.forecasting.test_tails import by_definition
from tests.support import TYPICAL, close, simulated
from torchvol.forecasting.paths import stratified_uniforms
from torchvol.forecasting.tails import _extremes


@pytest.mark.filterwarnings("ignore::torchvol.errors.DataWarning")
@pytest.mark.parametrize(("horizon", "paths"), [(4, 2000), (3, 1009), (120, 300)])
def test_tails_equal_those_of_a_plain_loop(horizon, paths):
    p, levels = TYPICAL["garch"], (0.01, 0.3, 0.95)
    table = tv.GARCH().fix(simulated("garch", 100, 2), p).forecast(horizon, levels, paths=paths, seed=3)
    z = torch.special.ndtri(stratified_uniforms(horizon, paths, 3, torch.device("cpu"))(1))[..., 0].numpy()
    for _, rows in table.groupby("series"):
        h, total = rows["variance"].iloc[0], 0.0
        for shocks in z:
            total = total + p["mu"] + h**0.5 * shocks
            h = p["omega"] + (p["alpha"] * shocks**2 + p["beta"]) * h
        for level in levels:
            close(rows[[f"var_{level}", f"es_{level}"]].iloc[-1], by_definition(total, 1, level))


@pytest.mark.parametrize("largest", [False, True])
def test_extremes_with_ties_and_nan_equal_a_full_selection(largest):
    sums = torch.randn(3, 2, 7, 40, generator=torch.Generator().manual_seed(0)).round(decimals=1)
    sums[0, 0, :, 5], sums[0, 0, 0, 5] = 9.0 if largest else -9.0, torch.nan
    close(_extremes(sums, 11, largest=largest), sums.flatten(2).topk(11, largest=largest).values)
