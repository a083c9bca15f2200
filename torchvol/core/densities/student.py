"""Student's t, scaled to unit variance.

PyTorch lacks its tail and the inverse of that. Here each is one kernel, on whichever device the data are.
"""

import math

import torch
from torch import Tensor

from torchvol.core.contract import Uniforms
from torchvol.core.densities.base import SymmetricDensity
from torchvol.core.parameters import Parameter, Values
from torchvol.engine.fused import run_fused
from torchvol.engine.repeat import repeat

# Beyond this t², the continued fraction of the tail converges faster than that of the centre.
_FAR_SQUARE = 5.0
_PAIRS_OF_TERMS = 40
_NEWTON_STEPS = 5


def upper_tail(size: Tensor, nu: Tensor, backend: str) -> Tensor:
    """P(T > size) for sizes ≥ 0, element by element."""
    size, nu = torch.broadcast_tensors(size, nu)
    arguments = size.flatten(), nu.flatten()
    return run_fused(lambda size, nu: _tail_and_slope(size, nu, backend)[0], upper_tail, arguments, backend).view(
        nu.shape
    )


def upper_quantile(tail: Tensor, nu: Tensor, backend: str) -> Tensor:
    """The size whose `upper_tail` is this, for tails up to a half."""

    def solve(tail: Tensor, normal: Tensor, nu: Tensor) -> Tensor:
        # From a normal quantile stretched to suit nu, Newton's method in the logarithms of size and tail.
        size = (nu * torch.expm1(normal**2 * (nu - 1.5) / (nu - 1) ** 2)).sqrt()
        for _ in range(_NEWTON_STEPS):
            found, slope = _tail_and_slope(size, nu, backend)
            size = size * ((found / tail).log() * found / slope).clamp(-1, 1).exp()
        return torch.where(tail >= 0.5, nu - nu, size)

    tail, nu = torch.broadcast_tensors(tail, nu)
    arguments = tail.flatten(), torch.special.ndtri(tail).flatten(), nu.flatten()
    return run_fused(solve, upper_quantile, arguments, backend).view(nu.shape)


def _tail_and_slope(size: Tensor, nu: Tensor, backend: str) -> tuple[Tensor, Tensor]:
    """(B,) each: the tail, and the size times the density. The tail is I_x(nu / 2, 1 / 2) / 2 at x = nu / (nu + t²)."""
    log_peak = torch.lgamma((nu + 1) / 2) - torch.lgamma(nu / 2) - torch.log(math.pi * nu) / 2
    square = size**2
    slope = size * torch.exp(log_peak - (nu + 1) / 2 * torch.log1p(square / nu))
    is_far = square > _FAR_SQUARE
    a = torch.where(is_far, nu / 2, 0.5)
    b = torch.where(is_far, 0.5, nu / 2)
    x = torch.where(is_far, nu, square) / (nu + square)
    denominator = repeat(_two_terms, torch.ones_like(x), (a, b, x), _PAIRS_OF_TERMS, backend)[0]
    share = slope / (2 * a * denominator)
    return torch.where(is_far, share, 0.5 - share), slope


def _two_terms(inner: Tensor, done: Tensor, constants: tuple[Tensor, Tensor, Tensor]) -> tuple[Tensor, None]:
    """The incomplete beta function's 1 + d_1 / (1 + d_2 / (1 + ...)), from its last terms back to its first."""
    a, b, x = constants
    m = _PAIRS_OF_TERMS - 1 - done
    even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
    odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
    return 1 + odd * inner / (inner + even), None


class StudentT(SymmetricDensity):
    """f(z) ∝ (1 + z² / (ν - 2))^(-(ν + 1) / 2)."""

    name = "t"
    special_cases: tuple[str, ...] = ("normal",)
    has_power_tails = True
    parameters: tuple[Parameter, ...] = (
        Parameter("nu", 7.0, 2.05, 500.0, warp=-1, domain=(math.nextafter(2, 3), math.inf)),
    )

    def constants(self, c: Values) -> Values:
        log_peak = torch.lgamma((c.nu + 1) / 2) - torch.lgamma(c.nu / 2) - torch.log(math.pi * (c.nu - 2)) / 2
        return Values(log_peak=log_peak, tail_power=(c.nu + 1) / 2, tail_rate=1 / (c.nu - 2))

    def log_density(self, residual: Tensor, variance: Tensor, c: Values) -> Tensor:
        return self._of_square(residual**2 / variance, c) - 0.5 * variance.log()

    def _of_square(self, square: Tensor, c: Values) -> Tensor:
        # Plain log, not log1p: the compiler turns a sum of logs into the log of a product.
        return c.log_peak - c.tail_power * torch.log(1 + square * c.tail_rate)

    def noise(self, uniforms: Uniforms) -> Tensor:
        radius, angle = uniforms(2).unbind(-1)
        return torch.stack([-2 * radius.log(), torch.cos(math.pi * angle)], -1)

    def shock(self, noise: Tensor, c: Values) -> Tensor:
        """Bailey's polar method, which needs no rejection."""
        return torch.sqrt((c.nu - 2) * (torch.exp(noise[:, :1] / c.nu) - 1)) * noise[:, 1:2]

    def absolute_moment(self, order: Tensor, c: Values) -> Tensor:
        gammas = torch.lgamma((order + 1) / 2) + torch.lgamma((c.nu - order) / 2) - torch.lgamma(c.nu / 2)
        moment = torch.exp(order / 2 * torch.log(c.nu - 2) + gammas) / math.sqrt(math.pi)
        return torch.where(order < c.nu, moment, math.inf)

    def cdf(self, z: Tensor, c: Values, backend: str) -> Tensor:
        tail = self._upper_tail(z.abs(), c, backend)
        return torch.where(z > 0, 1 - tail, tail)

    def mean_below(self, z: Tensor, c: Values, backend: str) -> Tensor:
        return -self.pdf(z, c) * (c.nu - 2 + z**2) / (c.nu - 1)

    def quantile(self, level: Tensor, c: Values, backend: str) -> Tensor:
        size = self._upper_quantile(torch.minimum(level, 1 - level), c, backend)
        return torch.where(level > 0.5, size, -size)

    def _upper_tail(self, size: Tensor, c: Values, backend: str) -> Tensor:
        return upper_tail(size * (c.nu / (c.nu - 2)).sqrt(), c.nu, backend)

    def _upper_quantile(self, tail: Tensor, c: Values, backend: str) -> Tensor:
        return ((c.nu - 2) / c.nu).sqrt() * upper_quantile(tail, c.nu, backend)
