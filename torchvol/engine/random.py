"""Random numbers made inside a step, from a state that each lane carries.

Drawing them beforehand would cost several times as much as a sampler's own arithmetic. The generator
is L'Ecuyer's MRG32k3a, whose integers all fit a float64 exactly, so every back end gives one stream.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_FIRST_MODULUS = 4294967087.0
_SECOND_MODULUS = 4294944443.0
# Each try of Marsaglia and Tsang's method succeeds at least 95% of the time.
GAMMA_TRIES = 6


def seed_states(entropy: int, lanes: Sequence[tuple[int, ...]], device: torch.device) -> Tensor:
    """(B, 6) states, each fixed by the seed and the lane's own label."""
    words = np.stack([np.random.SeedSequence(entropy, spawn_key=lane).generate_state(6) for lane in lanes])
    return torch.from_numpy(words % (_SECOND_MODULUS - 1) + 1).to(device)


def _modulo(x: Tensor, modulus: float) -> Tensor:
    """Rounding the quotient to nearest leaves a remainder within half a modulus of zero."""
    remainder = x - modulus * torch.floor(x * (1 / modulus) + 0.5)
    return torch.where(remainder < 0, remainder + modulus, remainder)


class Stream:
    """Draws (B, count) numbers at a time. Put its `state` back into the carry afterwards."""

    def __init__(self, state: Tensor) -> None:
        self._words = list(state.unbind(-1))

    @property
    def state(self) -> Tensor:
        return torch.stack(self._words, -1)

    def _next(self) -> Tensor:
        a0, a1, a2, b0, b1, b2 = self._words
        a3 = _modulo(1403580 * a1 - 810728 * a0, _FIRST_MODULUS)
        b3 = _modulo(527612 * b2 - 1370589 * b0, _SECOND_MODULUS)
        self._words = [a1, a2, a3, b1, b2, b3]
        return torch.where(a3 > b3, a3 - b3, a3 - b3 + _FIRST_MODULUS) * (1 / (_FIRST_MODULUS + 1))

    def uniform(self, count: int = 1) -> Tensor:
        return torch.stack([self._next() for _ in range(count)], -1)

    def normal(self, count: int = 1) -> Tensor:
        """Box and Muller's method. The sine is a polynomial, since a library call would not vectorize."""
        radius = torch.sqrt(-2 * self.uniform(count).log())
        angle = math.pi * (self.uniform(count) - 0.5)
        series = torch.zeros_like(angle)
        for order in range(17, 0, -2):
            series = 1 / math.factorial(order) - angle**2 * series
        return radius * angle * series

    def gamma(self, shape: Tensor) -> Tensor:
        """(B, n) draws of unit scale, for any positive (B, n) shapes."""
        count = shape.shape[1]
        tries = [(self.normal(count), self.uniform(count).log()) for _ in range(GAMMA_TRIES)]
        return gamma_from_tries(shape + 1, tries) * torch.exp(self.uniform(count).log() / shape)


def gamma_from_tries(shape: Tensor, tries: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """A Gamma(shape ≥ 1) draw from pairs of a normal and the log of a uniform: any pair that is accepted."""
    draw = shape - 1 / 3
    centre = draw
    for normal, threshold in tries:
        cube = (1 + normal * (9 * centre).rsqrt()) ** 3
        draw = torch.where(threshold < normal**2 / 2 + centre * (1 - cube + cube.log()), centre * cube, draw)
    return draw
