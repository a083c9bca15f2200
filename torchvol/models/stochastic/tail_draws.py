"""The sampler's steps for t errors: `nu`, and each row's precision λ = 1/τ.

Given z² = e²/h, λ is a gamma of shape (ν + 1)/2 and rate (ν - 2 + z²)/2. Written as d v / rate, with d the shape less
a third and v = (1 + u / √(9d))³, its score u is all but standard normal whatever ν is (Wilson and Hilferty). So ν is
drawn with the scores held, which is nearly as if λ were summed out, and then each score is proposed afresh.

Rows hold `square`, which is z², and `precision`. With leverage, `pull` is sign(e) η_(t+1) and `linked` is 0 at the end.
"""

import math

import torch
from torch import Tensor

from torchvol.core import Values
from torchvol.engine.linalg import dot
from torchvol.engine.random import Stream
from torchvol.engine.single_pass import Scan
from torchvol.models.stochastic.parameter_draws import by_density, steps_between

# The data say far less of ln(ν - 2) than of ln σ.
_STRIDE = 3.0


def _score(row: Values, nu: Tensor) -> Tensor:
    d = (nu + 1) / 2 - 1 / 3
    return (torch.exp(torch.log(row.precision * (nu - 2 + row.square) / (2 * d)) / 3) - 1) * torch.sqrt(9 * d)


def _at_score(score: Tensor, row: Values, nu: Tensor, c: Values) -> tuple[Tensor, Tensor]:
    """λ, and the log density of the score and of the next η, but for a term in ν alone."""
    d = (nu + 1) / 2 - 1 / 3
    cube = (1 + score * (9 * d).rsqrt()) ** 3
    precision = 2 * d * cube / (nu - 2 + row.square)
    density = d * (torch.where(cube > 0, cube, 1e-30).log() - cube + 1)
    density = torch.where(cube > 0, density, -1e30)
    if "rho" in c:
        explained = c.rho * torch.sqrt(row.square * precision.abs())
        density = density - row.linked * (row.pull - explained) ** 2 / (2 * (1 - c.rho**2))
    return precision, density


def draw_nu(scan: Scan, c: Values, state: Tensor, prior: Values, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Among candidates in ln(ν - 2). It keeps each row's score."""
    random = Stream(state)
    nus = 2 + (c.nu - 2) * torch.exp(_STRIDE * steps_between(rows, random, 1)[0])

    def step(carry: None, row: Values, c: Values) -> tuple[None, tuple[Tensor, Tensor]]:
        score = _score(row, c.nu)
        of_z = -(c.nus + 1) / 2 * torch.log(1 + row.square / (c.nus - 2))
        return None, (of_z + _at_score(score, row, c.nus, c)[1], score)

    d = (nus + 1) / 2 - 1 / 3
    each_row = nus / 2 * d.log() - d - torch.lgamma(nus / 2) - torch.log(math.pi * (nus - 2)) / 2
    density = scan(step, None, Values(c, nus=nus))[1] + rows[:, None] * each_row + (nus - 2).log() - prior.nu_rate * nus
    return dot(by_density(density, random), nus)[:, None], random.state


def draw_precisions(scan: Scan, c: Values, state: Tensor) -> Tensor:
    """Rows hold their `score`. It keeps each row's new precision."""

    def step(state: Tensor, row: Values, c: Values) -> tuple[Tensor, tuple[None, Tensor]]:
        random = Stream(state)
        scores = torch.cat([row.score, random.normal()], -1)
        precisions, density = _at_score(scores, row, c.nu, c)
        weight = density + scores**2 / 2
        is_taken = random.uniform().log() < weight[:, 1:] - weight[:, :1]
        return random.state, (None, torch.where(is_taken, precisions[:, 1:], precisions[:, :1]))

    return scan(step, state, c)[0]
