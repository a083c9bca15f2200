"""The asymmetric power ARCH of Ding, Granger and Engle."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchvol.base.registry import register
from torchvol.core import VARIANCE_FLOOR, Parameter, SearchPlan, Space, Values, power_of_size, space_of
from torchvol.models.garch.base import VolatilityModel
from torchvol.models.garch.garch import ALPHA_STARTS, BETA_STARTS, OMEGA_STARTS
from torchvol.models.garch.recursion import GARCHRecursion


@register("aparch")
@dataclass(frozen=True, repr=False)
class APARCH(VolatilityModel):
    """Asymmetric power ARCH: GARCH in an estimated power of the volatility σ.

    σ_t^delta = omega + alpha (|e_(t-1)| - gamma e_(t-1))^delta + beta σ_(t-1)^delta, with the variance h = σ².

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> tv.APARCH().fit(returns).params.round(1)
              mu  omega  alpha  gamma  beta  delta
        KO   0.0    0.1    0.1    0.5   0.9    1.6
        JPM  0.0    0.1    0.1    0.6   0.9    1.1

    References:
        Ding, Granger and Engle (1993), A long memory property of stock market returns and a new model. Journal of
        Empirical Finance.
    """

    _special_cases = ("GJR",)

    def variance_parameters(self) -> list[Parameter]:
        return [
            Parameter("omega", OMEGA_STARTS, VARIANCE_FLOOR),
            Parameter("alpha", ALPHA_STARTS, 0.0),
            Parameter("gamma", (0.3, 0.3, 0.0, 0.0, 0.0, 0.8, 0.3, 0.0), -0.9999, 0.9999, domain=(-1.0, 1.0)),
            Parameter("beta", BETA_STARTS, 0.0, 1.0),
            Parameter("delta", (1.2, 1.2, 1.2, 1.2, 2.0, 2.0, 2.0, 2.0), 0.05, 4.0),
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

    def _h_unit(self, p: Values, summary: Values) -> Tensor:
        return (p.delta * summary.scale.log()).exp()

    def _variance_space(self) -> Space:
        return space_of(self.variance_parameters(), omega=self._h_unit)

    def _plan(self, recursion: GARCHRecursion) -> SearchPlan:
        # Below a power of 1 the likelihood has a cusp wherever the mean meets an observation.
        return replace(super()._plan(recursion), narrower={"delta": 1.0})
