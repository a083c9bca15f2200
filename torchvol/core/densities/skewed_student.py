"""Hansen's skewed t."""

import math

import numpy as np
import torch
from torch import Tensor

from torchvol.core.contract import Uniforms
from torchvol.core.densities.student import StudentT
from torchvol.core.parameters import Parameter, Values

_GAUSS_LEGENDRE = np.polynomial.legendre.leggauss(24)


class SkewT(StudentT):
    """Hansen's skewed t: w = a + b z is a t stretched by 1 - skew below 0 and by 1 + skew above."""

    name = "skewt"
    special_cases = ("normal", "t")
    starts_from = ("t", {})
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

    def cdf(self, z: Tensor, c: Values, backend: str) -> Tensor:
        w = c.skew_shift + c.skew_scale * z
        stretch = _stretch(w > 0, c)
        tail = stretch * self._upper_tail(w.abs() / stretch, c, backend)
        return torch.where(w > 0, 1 - tail, tail)

    def mean_below(self, z: Tensor, c: Values, backend: str) -> Tensor:
        a = c.skew_shift
        b = c.skew_scale
        w = a + b * z
        mean_size_beyond = self.pdf(z, c) / b * (_stretch(w > 0, c) ** 2 * (c.nu - 2) + w**2) / (c.nu - 1)
        return (torch.where(w > 0, a, 0.0) - mean_size_beyond - a * self.cdf(z, c, backend)) / b

    def quantile(self, level: Tensor, c: Values, backend: str) -> Tensor:
        is_above = level > (1 - c.skew) / 2
        stretch = _stretch(is_above, c)
        size = stretch * self._upper_quantile(torch.where(is_above, 1 - level, level) / stretch, c, backend)
        return (torch.where(is_above, size, -size) - c.skew_shift) / c.skew_scale


def _stretch(is_above: Tensor, c: Values) -> Tensor:
    return 1 + torch.where(is_above, c.skew, -c.skew)
