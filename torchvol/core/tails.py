"""Exact value at risk and expected shortfall of a one-step prediction."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torchvol.core import student
from torchvol.core.densities import DENSITIES
from torchvol.core.parameters import Values

_BISECTIONS = 20
_NEWTON_STEPS = 3


def is_upper(level: float) -> bool:
    """Whether a level asks about the upper tail. It is also what a confidence level, given by mistake, looks like."""
    return level >= 0.9


class _Tail(ABC):
    """Of a density whose constants are `c`."""

    def __init__(self, dist: str, c: Values, backend: str) -> None:
        self.dist = dist
        self.c = c
        self.backend = backend

    def density(self, z: Tensor) -> Tensor:
        return DENSITIES[self.dist].log_density(z, torch.ones_like(z), self.c).exp()

    @abstractmethod
    def quantile(self, level: Tensor) -> Tensor: ...

    @abstractmethod
    def cdf(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def mean_below(self, z: Tensor) -> Tensor:
        """E[Z; Z ≤ z]."""


class _Normal(_Tail):
    def quantile(self, level: Tensor) -> Tensor:
        return torch.special.ndtri(level)

    def cdf(self, z: Tensor) -> Tensor:
        return torch.erfc(-z / math.sqrt(2)) / 2

    def mean_below(self, z: Tensor) -> Tensor:
        return -self.density(z)


class _SkewT(_Tail):
    """w = a + b z is a unit-variance t, stretched on each side of 0. With no skew it is the plain t."""

    def __init__(self, dist: str, c: Values, backend: str) -> None:
        super().__init__(dist, c, backend)
        self.nu = c.nu
        self.skew = c.get("skew", torch.zeros_like(c.nu))
        self.a = c.get("skew_shift", 0.0)
        self.b = c.get("skew_scale", 1.0)
        self.to_unit = ((c.nu - 2) / c.nu).sqrt()

    def _stretch(self, is_above: Tensor) -> Tensor:
        return 1 + torch.where(is_above, self.skew, -self.skew)

    def quantile(self, level: Tensor) -> Tensor:
        is_above = level > (1 - self.skew) / 2
        stretch = self._stretch(is_above)
        tail = torch.where(is_above, 1 - level, level) / stretch
        size = stretch * self.to_unit * student.upper_quantile(tail, self.nu, self.backend)
        return (torch.where(is_above, size, -size) - self.a) / self.b

    def cdf(self, z: Tensor) -> Tensor:
        w = self.a + self.b * z
        stretch = self._stretch(w > 0)
        tail = stretch * student.upper_tail(w.abs() / stretch / self.to_unit, self.nu, self.backend)
        return torch.where(w > 0, 1 - tail, tail)

    def mean_below(self, z: Tensor) -> Tensor:
        w = self.a + self.b * z
        tail = self.density(z) / self.b * (self._stretch(w > 0) ** 2 * (self.nu - 2) + w**2) / (self.nu - 1)
        if "skew" not in self.c:
            return -tail
        return (torch.where(w > 0, self.a, 0.0) - tail - self.a * self.cdf(z)) / self.b


class _GED(_Tail):
    def quantile(self, level: Tensor) -> Tensor:
        # No GED has a longer tail than the Laplace density, or a wider middle than the uniform.
        tail = torch.minimum(level, 1 - level) + 0 * self.c.nu
        lower = _solve(self.cdf, self.density, tail, tail.log() - 2, torch.zeros_like(tail))
        return torch.where(level > 0.5, -lower, lower)

    def _beyond(self, order: int, z: Tensor) -> Tensor:
        """The upper incomplete gamma function at (order / nu, |z / s|^nu), also where that power underflows."""
        shape = order / self.c.nu
        size = z.abs() * self.c.tail_rate.sqrt()
        power = size**self.c.nu
        near_zero = 1 - size**order * torch.exp(-torch.lgamma(1 + shape))
        return torch.where(power < 1e-17, near_zero, torch.special.gammaincc(shape, power))

    def cdf(self, z: Tensor) -> Tensor:
        tail = self._beyond(1, z) / 2
        return torch.where(z > 0, 1 - tail, tail)

    def mean_below(self, z: Tensor) -> Tensor:
        mean_size = DENSITIES[self.dist].absolute_moment(torch.ones_like(z), self.c)
        return -mean_size / 2 * self._beyond(2, z)


_TAILS: dict[str, type[_Tail]] = {"normal": _Normal, "t": _SkewT, "skewt": _SkewT, "ged": _GED}


def _solve(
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


def mixture_tail(
    dist: str, c: Values, weights: Tensor, means: Tensor, variances: Tensor, level: float, backend: str
) -> tuple[Tensor, Tensor]:
    """The (B,) quantile at `level` of a mixture with (B, components) parts, and the mean beyond it.

    Beyond is below, or for an upper level, above. A variance that is not positive gives NaN.
    """
    tail = _TAILS[dist](dist, c, backend)
    spread = variances.sqrt()
    levels = torch.full_like(weights[:, :1], level)
    quantile = means + spread * tail.quantile(levels)

    def cdf(x: Tensor) -> Tensor:
        return (weights * tail.cdf((x - means) / spread)).sum(-1, keepdim=True)

    def density(x: Tensor) -> Tensor:
        return (weights * tail.density((x - means) / spread) / spread).sum(-1, keepdim=True)

    if weights.shape[1] == 1:
        below = level * means + spread * tail.mean_below((quantile - means) / spread)
    else:
        # The mixture's quantile lies between those of its components.
        quantile = _solve(cdf, density, levels, *quantile.aminmax(dim=-1, keepdim=True))
        z = (quantile - means) / spread
        below = weights * (means * tail.cdf(z) + spread * tail.mean_below(z))
    if is_upper(level):
        return quantile[:, 0], (weights * means - below).sum(-1) / (1 - level)
    return quantile[:, 0], below.sum(-1) / level
