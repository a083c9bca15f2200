"""Engle and Lee's component GARCH."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchvol.base.registry import register
from torchvol.core import VARIANCE_FLOOR, Parameter, Ranges, Space, Values, space_of
from torchvol.models.garch.base import VolatilityModel
from torchvol.models.garch.recursion import ComponentsRecursion, GARCHRecursion


@register("component")
@dataclass(frozen=True, repr=False)
class ComponentGARCH(VolatilityModel):
    """GARCH about a level q that moves slowly itself.

    h_t = q_t + alpha (e²_(t-1) - q_(t-1)) + beta (h_(t-1) - q_(t-1)), and
    q_t = omega + rho q_(t-1) + phi (e²_(t-1) - h_(t-1)). All are ≥ 0, phi ≤ beta, and alpha + beta ≤ rho ≤ 1.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks")["KO"])
        >>> tv.ComponentGARCH().fit(returns).params.round(2)
              mu  omega  alpha  beta  rho   phi
        KO  0.06   0.01    0.1  0.61  1.0  0.03

    References:
        Engle and Lee (1999), A long-run and short-run component model of stock return volatility. In Cointegration,
        Causality, and Forecasting.
    """

    _special_cases = ("GARCH",)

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
        return _next_pair(e**2, h, p)

    def expected(self, h: Tensor, p: Values) -> Tensor:
        return _next_pair(h[:, :1], h, p)

    def presample(self, s2: Tensor, p: Values) -> Tensor:
        return _next_pair(s2, s2.expand(-1, 2), p)

    def _variance_space(self) -> Space:
        return space_of(self.variance_parameters(), engle_lee(1 - 1e-6 if self.startup == "unconditional" else 1.0))

    def _recursion(self) -> GARCHRecursion:
        return self._recursion_of(EngleLeeRecursion)


def _next_pair(square: Tensor, pair: Tensor, p: Values) -> Tensor:
    h = pair[:, :1]
    q = pair[:, 1:]
    slow = p.omega + p.rho * q + p.phi * (square - h)
    return torch.cat([slow + p.alpha * (square - q) + p.beta * (h - q), slow], -1)


@dataclass(frozen=True)
class EngleLeeRecursion(ComponentsRecursion):
    def _linear_law(self, c: Values) -> tuple[Tensor, Tensor]:
        return c.rho, torch.where(c.rho < 1, c.omega / (1 - c.rho), torch.nan)

    def stationary_terms(self, c: Values) -> Tensor:
        return self._linear_law(c)[1].expand(-1, 2)

    def long_run(self, p: Values, summary: Values, c: Values) -> tuple[Tensor, Tensor | None]:
        persistence, h = self._linear_law(c)
        return persistence[:, 0], None if self.has_regressors else h[:, 0]


def engle_lee(most_rho: float) -> Ranges:
    """Engle and Lee's conditions, which keep both components positive and the second the slower."""

    def least_beta(known: Values) -> Tensor | float:
        return known.get("beta", known.get("phi", 0.0))

    return Ranges(
        {
            "rho": lambda known: (known.get("alpha", 0.0) + least_beta(known), most_rho),
            "alpha": lambda known: (0.0, known.rho - least_beta(known)),
            "beta": lambda known: (known.get("phi", 0.0), known.rho - known.alpha),
            "phi": lambda known: (0.0, known.beta),
        },
        "phi ≤ beta and alpha + beta ≤ rho ≤ 1",
        {"alpha": ("", "alpha is rho"), "beta": ("", "alpha + beta is rho"), "phi": ("", "phi is beta")},
    )
