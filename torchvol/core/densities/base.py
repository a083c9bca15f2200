"""What a density of shocks must supply."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchvol.core.contract import Uniforms
from torchvol.core.parameters import Parameter, Values

LOG_2PI = math.log(2 * math.pi)
_BISECTIONS = 20
_NEWTON_STEPS = 3


def power_of_size(size: Tensor, exponent: Tensor | float) -> Tensor:
    """size^exponent for size ≥ 0, with all derivatives finite at 0."""
    positive = size > 0
    return torch.where(positive, torch.exp(exponent * torch.where(positive, size, 1.0).log()), 0.0)


class Density(ABC):
    """A law of z with zero mean and unit variance. `c` holds its parameters and `constants`, each (B, 1 or regimes).

    Attributes:
        name: The value of `dist` that chooses it.
        special_cases: The densities that it contains or tends to, for likelihood-ratio tests.
        starts_from: One of those whose optimum starts a regime model's search, with the values at which they agree.
        has_power_tails: Whether E exp(a |z|) is infinite for every a > 0.
    """

    name: str
    parameters: tuple[Parameter, ...] = ()
    special_cases: tuple[str, ...] = ()
    starts_from: tuple[str, Mapping[str, float]] | None = None
    has_power_tails = False

    def constants(self, c: Values) -> Values:
        """What the density needs that does not change with time."""
        return Values()

    @abstractmethod
    def log_density(self, residual: Tensor, variance: Tensor, c: Values) -> Tensor:
        """Of residual = √variance z. It runs inside the kernels."""

    def pdf(self, z: Tensor, c: Values) -> Tensor:
        return self.log_density(z, torch.ones_like(z), c).exp()

    @abstractmethod
    def cdf(self, z: Tensor, c: Values, backend: str) -> Tensor: ...

    @abstractmethod
    def mean_below(self, z: Tensor, c: Values, backend: str) -> Tensor:
        """E[Z; Z ≤ z]."""

    @abstractmethod
    def quantile(self, level: Tensor, c: Values, backend: str) -> Tensor:
        """Without a closed form, `solve_quantile` finds it between two bounds."""

    @abstractmethod
    def noise(self, uniforms: Uniforms) -> Tensor:
        """(steps, paths, n) random numbers that `shock` turns into a draw for any parameters."""

    @abstractmethod
    def shock(self, noise: Tensor, c: Values) -> Tensor:
        """(B, 1) or (B, regimes) draws from (B, n) noise."""

    @abstractmethod
    def absolute_moment(self, order: Tensor, c: Values) -> Tensor:
        """E|z|^order."""

    @abstractmethod
    def half_moments(self, order: Tensor, c: Values) -> tuple[Tensor, Tensor]:
        """E[|z|^order; z < 0] and E[z^order; z > 0]."""

    @abstractmethod
    def downside_share(self, c: Values) -> Tensor | float:
        """E[z²; z < 0]."""


class SymmetricDensity(Density):
    def half_moments(self, order: Tensor, c: Values) -> tuple[Tensor, Tensor]:
        half = self.absolute_moment(order, c) / 2
        return half, half

    def downside_share(self, c: Values) -> Tensor | float:
        return 0.5


def solve_quantile(
    cdf: Callable[[Tensor], Tensor], density: Callable[[Tensor], Tensor], level: Tensor, low: Tensor, high: Tensor
) -> Tensor:
    """The quantile, which lies between `low` and `high`. The steps are fixed, so that no device is waited for."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_below = cdf(middle) < level
        low = torch.where(is_below, middle, low)
        high = torch.where(is_below, high, middle)
    x = (low + high) / 2
    for _ in range(_NEWTON_STEPS):
        x = (x - ((cdf(x) - level) / density(x)).nan_to_num()).clamp(low, high)
    return x
