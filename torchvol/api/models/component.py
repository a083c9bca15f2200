"""Engle and Lee's component GARCH."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchvol.api.models.volatility import VolatilityModel
from torchvol.base.registry import register
from torchvol.core import VARIANCE_FLOOR, Parameter, Space, Values, space_of
from torchvol.models.garch.components import ComponentRecursion, engle_lee


@register("component")
@dataclass(frozen=True, repr=False)
class ComponentGARCH(VolatilityModel):
    """h_t = q_t + alpha (e²_(t-1) - q_(t-1)) + beta (h_(t-1) - q_(t-1)), about the slow component q.

    q_t = omega + rho q_(t-1) + phi (e²_(t-1) - h_(t-1)). All are ≥ 0, phi ≤ beta, and alpha + beta ≤ rho ≤ 1.
    """

    _recursion_class = ComponentRecursion

    def variance_parameters(self) -> list[Parameter]:
        return [
            Parameter("omega", (0.01, 0.002, 0.03, 1e-5, 0.01, 0.05), VARIANCE_FLOOR, power=2),
            Parameter("alpha", (0.06, 0.08, 0.1, 0.1, 0.15, 0.02), 0.0, 1.0),
            Parameter("beta", (0.75, 0.85, 0.3, 0.6, 0.05, 0.85), 0.0, 1.0),
            Parameter("rho", (0.99, 0.998, 0.96, 0.9995, 0.99, 0.94), 0.0, 1.0),
            Parameter("phi", (0.03, 0.01, 0.06, 0.001, 0.02, 0.08), 0.0, 1.0),
        ]

    def recursion(self, e: Tensor, h: Tensor, p: Values) -> Tensor:
        """Here h and the result are the pair (h, q)."""
        return _following(e**2, h, p)

    def expected(self, h: Tensor, p: Values) -> Tensor:
        return _following(h[:, :1], h, p)

    def presample(self, s2: Tensor, p: Values) -> Tensor:
        return _following(s2, s2.expand(-1, 2), p)

    def _variance_space(self) -> Space:
        return space_of(self.variance_parameters(), engle_lee(1 - 1e-6 if self.startup == "unconditional" else 1.0))


def _following(square: Tensor, pair: Tensor, p: Values) -> Tensor:
    h = pair[:, :1]
    q = pair[:, 1:]
    slow = p.omega + p.rho * q + p.phi * (square - h)
    return torch.cat([slow + p.alpha * (square - q) + p.beta * (h - q), slow], -1)
