"""Student's t, scaled to unit variance."""

import math

import torch
from torch import Tensor

from torchvol.core.contract import Uniforms
from torchvol.core.densities import student_tail
from torchvol.core.densities.base import SymmetricDensity
from torchvol.core.parameters import Parameter, Values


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
        return student_tail.upper_tail(size * (c.nu / (c.nu - 2)).sqrt(), c.nu, backend)

    def _upper_quantile(self, tail: Tensor, c: Values, backend: str) -> Tensor:
        return ((c.nu - 2) / c.nu).sqrt() * student_tail.upper_quantile(tail, c.nu, backend)
