"""Shock densities with zero mean and unit variance. Their constants broadcast against (B, regimes)."""

import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from torchvol.core.contract import Uniforms
from torchvol.core.parameters import Parameter, Values
from torchvol.engine.random import GAMMA_TRIES, gamma_from_tries

LOG_2PI = math.log(2 * math.pi)
_GAUSS_LEGENDRE = np.polynomial.legendre.leggauss(24)


def power_of_size(size: Tensor, exponent: Tensor | float) -> Tensor:
    """size^exponent for size ≥ 0, with all derivatives finite at 0."""
    positive = size > 0
    return torch.where(positive, torch.exp(exponent * torch.where(positive, size, 1.0).log()), 0.0)


class Density(ABC):
    name: str
    parameters: tuple[Parameter, ...] = ()

    def constants(self, c: Values) -> Values:
        """What the density needs that does not change with time."""
        return Values()

    @abstractmethod
    def log_density(self, residual: Tensor, variance: Tensor, c: Values) -> Tensor: ...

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


class Normal(SymmetricDensity):
    name = "normal"

    def log_density(self, residual: Tensor, variance: Tensor, c: Values) -> Tensor:
        return -0.5 * (LOG_2PI + variance.log() + residual**2 / variance)

    def noise(self, uniforms: Uniforms) -> Tensor:
        return torch.special.ndtri(uniforms(1))

    def shock(self, noise: Tensor, c: Values) -> Tensor:
        return noise

    def absolute_moment(self, order: Tensor, c: Values) -> Tensor:
        return torch.exp(order / 2 * math.log(2) + torch.lgamma((order + 1) / 2)) / math.sqrt(math.pi)


class StudentT(SymmetricDensity):
    """f(z) ∝ (1 + z² / (ν - 2))^(-(ν + 1) / 2)."""

    name = "t"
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


class SkewT(StudentT):
    """Hansen's skewed t: w = a + b z is a t stretched by 1 - skew below 0 and by 1 + skew above."""

    name = "skewt"
    parameters = (*StudentT.parameters, Parameter("skew", 0.0, -0.999, 0.999, domain=(-1.0, 1.0)))

    def constants(self, c: Values) -> Values:
        t = super().constants(c)
        a = 4 * c.skew * t.log_peak.exp() * (c.nu - 2) / (c.nu - 1)
        b = torch.sqrt(1 + 3 * c.skew**2 - a**2)
        sides = {"left_shrink": 1 / (1 - c.skew), "right_shrink": 1 / (1 + c.skew)}
        return Values(t | sides, log_peak=t.log_peak + b.log(), skew_shift=a, skew_scale=b)

    def log_density(self, residual: Tensor, variance: Tensor, c: Values) -> Tensor:
        w = c.skew_shift + c.skew_scale * residual * variance.rsqrt()
        return self._of_square((w * torch.where(w < 0, c.left_shrink, c.right_shrink)) ** 2, c) - 0.5 * variance.log()

    def noise(self, uniforms: Uniforms) -> Tensor:
        return torch.cat([super().noise(uniforms), uniforms(1)], -1)

    def shock(self, noise: Tensor, c: Values) -> Tensor:
        stretch = torch.where(noise[:, 2:] < (1 - c.skew) / 2, c.skew - 1, c.skew + 1)
        return (stretch * super().shock(noise, c).abs() - c.skew_shift) / c.skew_scale

    def absolute_moment(self, order: Tensor, c: Values) -> Tensor:
        return torch.add(*self.half_moments(order, c))

    def half_moments(self, order: Tensor, c: Values) -> tuple[Tensor, Tensor]:
        """By double-exponential quadrature, on each side of the mode, where the density has a seam."""
        grid = torch.arange(-4.0, 6.05, 1 / 16, dtype=order.dtype, device=order.device)[:, None, None]
        stretched = math.pi / 2 * grid.sinh()
        spacing = math.pi / 2 * grid.cosh() / 16
        inner = stretched.sigmoid()
        outer = stretched.exp()

        def side(sign: float) -> Tensor:
            seam = (-sign * c.skew_shift / c.skew_scale).clamp(min=1e-30)
            size = torch.cat([seam * inner, seam + outer])
            log_width = torch.cat([(seam * inner * (-stretched).sigmoid()).log(), stretched.expand_as(seam * inner)])
            log_terms = order * size.log() + self.log_density(sign * size, torch.ones_like(size), c) + log_width
            return torch.where(order < c.nu, (log_terms.exp() * spacing.repeat(2, 1, 1)).sum(0), math.inf)

        return side(-1.0), side(1.0)

    def downside_share(self, c: Values) -> Tensor:
        """Closed form below the mode, and Gauss-Legendre from the mode to zero."""
        a = c.skew_shift
        b = c.skew_scale
        left = 1 - c.skew
        mean_size = super().absolute_moment(torch.ones_like(a), c)
        below_mode = left * (left**2 + 2 * a * left * mean_size + a**2) / (2 * b**2)
        nodes, weights = (a.new_tensor(rule)[:, None, None] for rule in _GAUSS_LEGENDRE)
        z = -a / b * (nodes + 1) / 2
        return below_mode + a / b / 2 * (weights * z**2 * self.log_density(z, torch.ones_like(z), c).exp()).sum(0)


class GED(SymmetricDensity):
    """f(z) ∝ exp(-|z / s|^ν), with s² = Γ(1/ν) / Γ(3/ν)."""

    name = "ged"
    parameters = (Parameter("nu", 1.4, 1.01, 500.0, warp=-1, domain=(1.0, math.inf)),)

    def constants(self, c: Values) -> Values:
        log_width = (torch.lgamma(1 / c.nu) - torch.lgamma(3 / c.nu)) / 2
        log_peak = torch.log(c.nu / 2) - log_width - torch.lgamma(1 / c.nu)
        return Values(log_peak=log_peak, tail_rate=torch.exp(-2 * log_width))

    def log_density(self, residual: Tensor, variance: Tensor, c: Values) -> Tensor:
        return c.log_peak - power_of_size(residual**2 / variance * c.tail_rate, c.nu / 2) - 0.5 * variance.log()

    def noise(self, uniforms: Uniforms) -> Tensor:
        normals = torch.special.ndtri(uniforms(GAMMA_TRIES))
        return torch.cat([2 * uniforms(1) - 1, normals, uniforms(GAMMA_TRIES).log()], -1)

    def shock(self, noise: Tensor, c: Values) -> Tensor:
        """z = s U G^(1/ν), with U uniform on ±1 and G a Gamma(1 + 1/ν)."""
        normals, thresholds = noise[:, 1:, None].unflatten(1, (2, GAMMA_TRIES)).unbind(1)
        gamma = gamma_from_tries(1 + 1 / c.nu, list(zip(normals.unbind(1), thresholds.unbind(1), strict=True)))
        return noise[:, :1] * torch.exp(gamma.log() / c.nu) * c.tail_rate.rsqrt()

    def absolute_moment(self, order: Tensor, c: Values) -> Tensor:
        return torch.exp(torch.lgamma((order + 1) / c.nu) - torch.lgamma(1 / c.nu) - order / 2 * c.tail_rate.log())


DENSITIES: dict[str, Density] = {density.name: density for density in (Normal(), StudentT(), SkewT(), GED())}
