"""Harvey's Beta-t-EGARCH, whose log scale follows the score of the t density."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchvol.base.registry import register
from torchvol.choices import Dist
from torchvol.core import Guard, Parameter, Ranges, Sample, Space, Values, nesting
from torchvol.errors import check_choice, check_count
from torchvol.models.garch.base import VolatilityModel
from torchvol.models.garch.recursion import ComponentsRecursion, GARCHRecursion

_MOST_PHI = 1 - 1e-6
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(24)


@register("beta-t-egarch")
@dataclass(frozen=True, repr=False)
class BetaTEGARCH(VolatilityModel):
    """e_t = exp(omega + x_t) ε_t, where ε is a t of unit scale. The score u is bounded, so an outlier can't move x far.

    x_(t+1) = phi x_t + kappa u_t + kappa_star sign(-e_t) (u_t + 1) from x_1 = 0, with u = (ν + 1) ε² / (ν + ε²) - 1.
    The variance is exp(2 omega + 2 x) ν / (ν - 2). An in-mean term's coefficient is named `premium`.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> tv.BetaTEGARCH().fit(returns).params.round(2)
               mu  omega   phi  kappa  kappa_star    nu
        KO   0.08  -0.14  0.97   0.06        0.03  4.51
        JPM  0.05   0.28  0.98   0.05        0.04  6.71

    References:
        Harvey (2013), Dynamic Models for Volatility and Heavy Tails.
        Harvey and Sucarrat (2014), EGARCH models with fat tails, skewness and leverage. Computational Statistics and
        Data Analysis.

    Args:
        components: With 2, x is the sum of a slow component (`phi_1`, `kappa_1`) and a fast one with the leverage.
        leverage: Whether it has `kappa_star`.
    """

    _special_cases = ("Constant",)
    _nesting: ClassVar = {"components": nesting.count(1), "leverage": nesting.ADDS_PARAMETERS}
    # Every zero lowers x, so stale quotes can make it collapse.
    _guard = Guard(skips_zeros=True)
    _premium_name = "premium"

    components: int = 1
    leverage: bool = True
    _: KW_ONLY
    dist: Dist = "t"

    def __post_init__(self) -> None:
        check_choice("the dist of BetaTEGARCH", self.dist, ("t",))
        check_choice("the startup of BetaTEGARCH, whose x starts at 0,", self.startup, ("sample",))
        super().__post_init__()
        check_count("components", self.components, 1, 2)
        check_choice("leverage", self.leverage, (True, False))

    def variance_parameters(self) -> list[Parameter]:
        inside = (-1.0, 1.0)
        if self.components == 1:
            parameters = [
                Parameter("phi", (0.97, 0.999, 0.9, 0.6), -_MOST_PHI, _MOST_PHI, domain=inside),
                Parameter("kappa", (0.04, 0.02, 0.06, 0.08), 0.0, 1.0, group="reaction"),
            ]
        else:
            parameters = [
                Parameter("phi_1", (0.995, 0.999, 0.98, 0.97, 0.999, 0.99), 0.0, _MOST_PHI, domain=inside),
                Parameter("phi_2", (0.9, 0.96, 0.6, 0.2, 0.7, 0.98), 0.0, 1.0, domain=inside),
                Parameter("kappa_1", (0.015, 0.01, 0.03, 0.03, 0.02, 0.01), 0.0, 1.0, group="slow_reaction"),
                Parameter("kappa_2", (0.03, 0.03, 0.04, 0.05, 0.05, 0.02), 0.0, 1.0, group="reaction"),
            ]
        if self.leverage:
            parameters.append(Parameter("kappa_star", 0.01, -1.0, 1.0))
        return [Parameter("omega", -0.25), *parameters]

    def recursion(self, e: Tensor, h: Tensor, p: Values) -> Tensor:
        """Here h is x, and then its slow component if it has two."""
        square = e**2 * torch.exp(-2 * (p.omega + h[:, :1]))
        score = (p.nu + 1) * square / (p.nu + square) - 1
        return self.expected(h, p) + self._response(score, -e.sign(), p)

    def _response(self, score: Tensor, sign: Tensor | float, p: Values) -> Tensor:
        fast = p.reaction * score + p.get("kappa_star", 0.0) * sign * (score + 1)
        if self.components == 1:
            return fast
        slow = p.slow_reaction * score
        return torch.cat([slow + fast, slow], -1)

    def expected(self, h: Tensor, p: Values) -> Tensor:
        if self.components == 1:
            return p.phi * h
        slow = p.phi_1 * h[:, 1:]
        fast = p.phi_2 * (h[:, :1] - h[:, 1:])
        return torch.cat([slow + fast, slow], -1)

    def presample(self, s2: Tensor, p: Values) -> Tensor:
        return torch.zeros_like(s2).expand(-1, self.components)

    def to_variance(self, h: Tensor, p: Values) -> Tensor:
        return torch.exp(2 * (p.omega + h)) * p.nu / (p.nu - 2)

    def _exact_variances(self, recursion: GARCHRecursion, state: Values, c: Values, future: Sample) -> Tensor:
        """x is its mean plus each shock's response, so E exp(2x) is a product of one factor for each shock.

        u + 1 is (ν + 1) sin²θ, where θ has the density cos^(ν - 1) θ, so each factor is an integral over θ.
        """
        plain = self._with(_variance_x_names=())._dynamics.recursion
        zero = torch.zeros_like(c.nu)
        impulses = self._response(zero + 1, 0.0, c), self._response(zero, 1.0, c)
        to_score, to_sign = (plain.run_ahead(self.expected, impulse, c, future)[:-1] for impulse in impulses)
        widest = (9 / c.nu.sqrt()).clamp(max=math.pi / 2)
        factor = torch.zeros_like(to_score)
        mass = torch.zeros_like(c.nu)
        for node, node_weight in zip(_NODES.tolist(), _NODE_WEIGHTS.tolist(), strict=True):
            angle = widest * (node + 1) / 2
            weight = node_weight * angle.cos() ** (c.nu - 1)
            score = (c.nu + 1) * angle.sin() ** 2 - 1
            factor = factor + weight * torch.exp(2 * to_score * score) * torch.cosh(2 * to_sign * (score + 1))
            mass = mass + weight
        at_mean = self.to_variance(recursion.run_ahead(self.expected, state.pending, c, future), c)
        return torch.cat([at_mean[:1], at_mean[1:] * (factor / mass).cumprod(0)])

    def _h_unit(self, p: Values, summary: Values) -> Tensor:
        return torch.ones_like(summary.scale)

    def _variance_space(self) -> Space:
        space = replace(super()._variance_space(), origins={"omega": lambda p, summary: summary.scale.log()})
        if self.components == 1:
            return space
        limits = {
            "phi_1": lambda known: (known.get("phi_2", 0.0), 1.0),
            "phi_2": lambda known: (0.0, known.phi_1),
        }
        return replace(space, constraints=(Ranges(limits, "0 ≤ phi_2 ≤ phi_1", {"phi_2": ("", "phi_2 is phi_1")}),))

    def _recursion(self) -> GARCHRecursion:
        return self._recursion_of(BetaTRecursion)


@dataclass(frozen=True)
class BetaTRecursion(ComponentsRecursion):
    def _linear_law(self, c: Values) -> tuple[Tensor, Tensor]:
        return c.phi if "phi" in c else c.phi_1, torch.zeros_like(c.omega)

    def stationary_terms(self, c: Values) -> Tensor:
        return self.equation.presample(c.omega, c)
