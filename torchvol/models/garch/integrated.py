"""EWMA and IGARCH, in which a shock to the variance never dies out."""

import numbers
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchvol.base.registry import register
from torchvol.core import VARIANCE_FLOOR, Parameter, Values, nesting
from torchvol.models.garch.base import VolatilityModel


@register("ewma")
@dataclass(frozen=True, repr=False)
class EWMA(VolatilityModel):
    """An exponentially weighted moving average of the squared residuals e.

    h_t = (1 - decay) e²_(t-1) + decay h_(t-1).

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> tv.EWMA().fit(returns).forecast()["variance"].round(2).tolist()
        [0.96, 1.62]

    References:
        J.P. Morgan and Reuters (1996), RiskMetrics Technical Document.

    Args:
        decay: A number between 0 and 1, or None to estimate it.
    """

    _nesting: ClassVar = {"decay": nesting.estimated_if_none}
    # It has no level to revert to, so a simulation starts from a variance of 1 and stays near it.
    _burn_in = 0

    decay: float | None = 0.94

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.decay is not None and not (isinstance(self.decay, numbers.Real) and 0 < self.decay < 1):
            raise ValueError(f"decay must be a number between 0 and 1, or None, not {self.decay!r}")
        if self.startup == "unconditional":
            raise ValueError("startup='unconditional' needs a stationary variance, which EWMA does not have")

    def variance_parameters(self) -> list[Parameter]:
        if self.decay is not None:
            return []
        return [Parameter("decay", (0.94, 0.995, 0.8), 0.01, 1.0, domain=(0.0, 1.0))]

    def recursion(self, e: Tensor, h: Tensor, p: Values) -> Tensor:
        decay = p.decay if self.decay is None else self.decay
        return (1 - decay) * e**2 + decay * h

    def expected(self, h: Tensor, p: Values) -> Tensor:
        return h


@register("igarch")
@dataclass(frozen=True, repr=False)
class IGARCH(VolatilityModel):
    """Integrated GARCH, in which a shock to the variance never dies out.

    h_t = omega + alpha e²_(t-1) + (1 - alpha) h_(t-1).

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> tv.IGARCH().fit(returns).params.round(2)
               mu  omega  alpha
        KO   0.06   0.02   0.07
        JPM  0.09   0.08   0.17

    References:
        Engle and Bollerslev (1986), Modelling the persistence of conditional variances. Econometric Reviews.
    """

    _special_cases = ("EWMA",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.startup == "unconditional":
            raise ValueError("startup='unconditional' needs a stationary variance, which IGARCH does not have")

    def variance_parameters(self) -> list[Parameter]:
        return [
            Parameter("omega", (0.01, 1e-5, 0.1), VARIANCE_FLOOR, power=2),
            Parameter("alpha", (0.08, 0.003, 0.4), 0.0, 1.0, domain=(0.0, 1.0)),
        ]

    def recursion(self, e: Tensor, h: Tensor, p: Values) -> Tensor:
        return p.omega + p.alpha * e**2 + (1 - p.alpha) * h

    def expected(self, h: Tensor, p: Values) -> Tensor:
        return p.omega + h
