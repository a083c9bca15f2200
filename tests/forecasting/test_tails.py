"""One estimator serves every sample. It is set against the definition, in exact fractions."""

from fractions import Fraction

import numpy as np
import pytest
import torch

from tests.support import close
from torchvol.forecasting.tails import Residuals, tails_of_sample
from torchvol.money.sampling import WeightedGains


def by_definition(values, counts, level):
    """Each value stands for so many equal draws."""
    sign = -1 if level >= 0.9 else 1
    probability = min(Fraction(str(level)), 1 - Fraction(str(level)))
    draws = np.sort(sign * np.repeat(values, counts))
    whole, part = divmod(probability * len(draws), 1)
    shortfall = (draws[:whole].sum() + float(part) * draws[whole]) / float(probability * len(draws))
    return sign * draws[whole - (part == 0)], sign * shortfall


@pytest.mark.parametrize("size", [7, 250, 300, 1000])
@pytest.mark.parametrize("level", [0.001, 0.01, 0.025, 0.07, 0.99])
def test_residuals_paths_and_gains_have_the_tail_of_the_definition(size, level):
    values = np.random.default_rng(size).standard_t(4, size)
    wanted = by_definition(values, 1, level)
    sample = torch.from_numpy(values)
    close(tails_of_sample(sample[None], [level, 0.05])[0], wanted)
    close(tails_of_sample(sample.view(-1, size // 5 if size % 5 == 0 else size), [level])[0], wanted)
    close(Residuals.of(torch.cat([sample, torch.full((9,), torch.nan)])[:, None]).tail(level)[0], wanted)
    if level < 0.5:
        close(WeightedGains.of(values, np.ones(size)).tail(level), wanted)


@pytest.mark.parametrize("level", [0.01, 0.1])
def test_a_weight_counts_as_so_many_equal_draws(level):
    generator = np.random.default_rng(0)
    values, counts = generator.standard_normal(200), generator.integers(1, 30, 200)
    close(WeightedGains.of(values, counts.astype(float)).tail(level), by_definition(values, counts, level))


def test_an_empty_sample_has_no_tail():
    assert tails_of_sample(torch.zeros(1, 0), [0.01]).isnan().all()
    assert Residuals.of(torch.full((5, 1), torch.nan, dtype=torch.float64)).tail(0.01).isnan().all()
