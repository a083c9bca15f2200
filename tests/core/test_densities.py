"""Every density against quadrature of its own log-density, at seeded parameters."""

from typing import get_args

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate

import torchvol as tv
from tests.support import TYPICAL, close
from torchvol.core import DENSITIES, Density, Values
from torchvol.core.series import mixture_tail
from torchvol.forecasting.paths import stratified_uniforms
from torchvol.typing import Dist

# A tangent maps a fine, even grid onto a whole half-line.
ANGLES = np.linspace(0, np.pi / 2, 200_001)[:-1]


def constants(density, seed):
    """Around each start, or across its range where it starts from 0."""
    share = np.random.default_rng(seed).uniform(-1, 1, len(density.parameters))
    values = {
        p.name: p.starts[0] * (1.3 + 0.5 * u) if p.starts[0] else 0.7 * u * p.upper
        for p, u in zip(density.parameters, share, strict=True)
    }
    c = Values({name: torch.tensor([[value]], dtype=torch.float64) for name, value in values.items()})
    return Values(c | density.constants(c))


def integral(density, c, function, start, direction):
    """Of function(z) f(z), over the half-line from `start`."""
    z = torch.from_numpy(start + direction * np.tan(ANGLES))[:, None]
    mass = density.log_density(z, torch.ones_like(z), c).exp()[:, 0].numpy() / np.cos(ANGLES) ** 2
    return integrate.simpson(function(z[:, 0].numpy()) * mass, x=ANGLES)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dist", DENSITIES)
def test_moments_quantiles_tails_and_draws_are_those_of_the_log_density(dist, seed):
    density = DENSITIES[dist]
    c = constants(density, seed)
    one = torch.ones(1, 1, dtype=torch.float64)

    def halves(function):
        return [integral(density, c, function, 0.0, direction) for direction in (-1, 1)]

    close([sum(halves(lambda z, k=k: z**k)) for k in range(3)], [1, 0, 1], 1e-6, 1e-7)
    close(density.downside_share(c), halves(np.square)[0], 1e-6)
    for order in (0.5, 1.0, 2.7):
        wanted = halves(lambda z, order=order: np.abs(z) ** order)
        close(torch.cat(density.half_moments(order * one, c)).flatten(), wanted, 1e-5)
        close(density.absolute_moment(order * one, c), sum(wanted), 1e-5)

    draws = density.shock(density.noise(stratified_uniforms(1, 100_000, seed, torch.device("cpu")))[0], c)
    for level in (0.001, 0.025, 0.4):
        quantile, shortfall = map(float, mixture_tail(dist, c, one, 0 * one, one, level, "compiled"))
        close(integral(density, c, np.ones_like, quantile, -1), level, 1e-6)
        close(integral(density, c, np.positive, quantile, -1) / level, shortfall, 1e-6)
        close((draws < quantile).double().mean(), level, 0, 4.5 * np.sqrt(level / 100_000))


def test_a_density_must_say_how_its_halves_differ():
    assert {"half_moments", "downside_share"} <= Density.__abstractmethods__


@pytest.mark.parametrize("dist", DENSITIES)
def test_a_garch_with_each_density_finds_the_parameters_that_it_was_simulated_at(dist):
    model = tv.GARCH(dist=dist)
    shape = constants(DENSITIES[dist], 0)
    truth = pd.Series(TYPICAL["garch"] | {p.name: shape[p.name].item() for p in DENSITIES[dist].parameters})
    fit = model.fit(model.simulate(truth, 5000, seed=0))
    assert ((fit.params - truth).abs() < 4 * fit.std_errors()).all(axis=None)
    assert fit.forecast(3, [0.01]).filter(regex="^(var|es)_").lt(0).all(axis=None)


def test_the_type_of_dist_names_only_densities_that_exist():
    assert set(get_args(Dist)) <= DENSITIES.keys()
