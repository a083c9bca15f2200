"""The asymmetric power ARCH of Ding, Granger and Engle."""

from dataclasses import dataclass

from torch import Tensor

from torchvol.models.densities import power_of_size
from torchvol.models.garch import ALPHA_STARTS, BETA_STARTS, OMEGA_STARTS
from torchvol.models.parameters import VARIANCE_FLOOR, Parameter, Values
from torchvol.models.volatility import VolatilityDynamics


@dataclass(frozen=True, repr=False)
class APARCH(VolatilityDynamics):
    """σ_t^delta = omega + alpha (|e_(t-1)| - gamma e_(t-1))^delta + beta σ_(t-1)^delta, with h = σ²."""

    least_delta = 0.05

    def variance_parameters(self) -> list[Parameter]:
        return [
            Parameter("omega", OMEGA_STARTS, VARIANCE_FLOOR),
            Parameter("alpha", ALPHA_STARTS, 0.0),
            Parameter("gamma", (0.3, 0.3, 0.0, 0.0, 0.0, 0.8, 0.3, 0.0), -0.9999, 0.9999, domain=(-1.0, 1.0)),
            Parameter("beta", BETA_STARTS, 0.0, 1.0),
            Parameter("delta", (1.2, 1.2, 1.2, 1.2, 2.0, 2.0, 2.0, 2.0), self.least_delta, 4.0),
        ]

    def recursion(self, e: Tensor, h: Tensor, p: Values) -> Tensor:
        """Here h is σ^δ."""
        return p.omega + p.alpha * power_of_size(e.abs() - p.gamma * e, p.delta) + p.beta * h

    def presample(self, s2: Tensor, p: Values) -> Tensor:
        return p.omega + (p.alpha + p.beta) * power_of_size(s2, p.delta / 2)

    def expected(self, h: Tensor, p: Values) -> Tensor:
        losses, gains = self.density.half_moments(p.delta, p)
        news = losses * power_of_size(1 + p.gamma, p.delta) + gains * power_of_size(1 - p.gamma, p.delta)
        return p.omega + (p.alpha * news + p.beta) * h

    def to_variance(self, h: Tensor, p: Values) -> Tensor:
        return (2 / p.delta * h.log()).exp()

    def narrowed(self) -> "APARCH | None":
        """Below a power of 1 the likelihood has a cusp wherever the mean meets an observation."""
        return self.evolve(least_delta=1.0) if self.least_delta < 1 else None

    def h_unit(self, values: Values, summary: Values) -> Tensor:
        return (values.delta * summary.scale.log()).exp()

    def scales(self, values: Values, summary: Values) -> Values:
        return Values(super().scales(values, summary), omega=self.h_unit(values, summary))
