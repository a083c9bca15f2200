"""The generalized error distribution."""

import math

import torch
from torch import Tensor

from torchvol.core.contract import Uniforms
from torchvol.core.densities.base import SymmetricDensity, power_of_size, solve_quantile
from torchvol.core.parameters import Parameter, Values, nan_where_nan
from torchvol.engine.random import GAMMA_TRIES, gamma_from_tries


class GED(SymmetricDensity):
    """f(z) ∝ exp(-|z / s|^ν), with s² = Γ(1/ν) / Γ(3/ν)."""

    name = "ged"
    special_cases = ("normal",)
    starts_from = ("normal", {"nu": 2.0})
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

    def cdf(self, z: Tensor, c: Values, backend: str) -> Tensor:
        tail = _upper_gamma(1, z, c) / 2
        return torch.where(z > 0, 1 - tail, tail)

    def mean_below(self, z: Tensor, c: Values, backend: str) -> Tensor:
        return -self.absolute_moment(torch.ones_like(z), c) / 2 * _upper_gamma(2, z, c)

    def quantile(self, level: Tensor, c: Values, backend: str) -> Tensor:
        tail = nan_where_nan(torch.minimum(level, 1 - level), c.nu)
        # No GED has a longer tail than the Laplace density.
        bounds = tail.log() - 2, torch.zeros_like(tail)
        lower = solve_quantile(lambda z: self.cdf(z, c, backend), lambda z: self.pdf(z, c), tail, *bounds)
        return torch.where(level > 0.5, -lower, lower)


def _upper_gamma(order: int, z: Tensor, c: Values) -> Tensor:
    """The upper incomplete gamma function at (order / nu, |z / s|^nu), also where that power underflows."""
    shape = order / c.nu
    size = z.abs() * c.tail_rate.sqrt()
    power = size**c.nu
    near_zero = 1 - size**order * torch.exp(-torch.lgamma(1 + shape))
    return torch.where(power < 1e-17, near_zero, torch.special.gammaincc(shape, power))
