"""The fractionally integrated GARCH of Baillie, Bollerslev and Mikkelsen."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchvol.api.models.volatility import VolatilityModel
from torchvol.base.registry import register
from torchvol.core import VARIANCE_FLOOR, Parameter, Space, Values, space_of
from torchvol.errors import check_count
from torchvol.models.garch.fractional import nonnegative_weights
from torchvol.models.garch.long_memory import FIGARCHRecursion
from torchvol.models.garch.recursion import GARCHRecursion

_LONGEST_TRUNCATION = 100_000
# The range of phi jumps at d = 0, so a search would only ever approach that bound.
_LEAST_D = 1e-6


@register("figarch")
@dataclass(frozen=True, repr=False)
class FIGARCH(VolatilityModel):
    """h_t = omega / (1 - beta) + Σ λ_i e²_(t-i), with 1 - λ(L) = (1 - phi L) (1 - L)^d / (1 - beta L).

    phi, d and beta are from 0 to 1, and no weight λ_i is negative.

    Options:
        truncation: How many weights.
    """

    _recursion_class = FIGARCHRecursion

    truncation: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("truncation", self.truncation, 2, _LONGEST_TRUNCATION)
        if self.startup == "unconditional":
            raise ValueError("startup='unconditional' needs a stationary variance, which FIGARCH does not have")

    def variance_parameters(self) -> list[Parameter]:
        return [
            Parameter("omega", (0.05, 0.01, 0.3, 0.005, 0.1, 0.001), VARIANCE_FLOOR, power=2),
            Parameter("phi", (0.25, 0.95, 0.02, 0.1, 0.02, 0.99), 0.0, 1.0),
            Parameter("d", (0.4, 0.05, 0.15, 0.85, 0.35, 0.15), _LEAST_D, 1.0, domain=(0.0, 1.0)),
            Parameter("beta", (0.55, 0.9, 0.05, 0.9, 0.35, 0.99), 0.0, 1.0, domain=(0.0, 1 - 1e-9)),
        ]

    def recursion(self, e: Tensor, h: Tensor, p: Values) -> Tensor:
        """What today adds to each later h. The intercept is added there."""
        return p.weights * e**2

    def expected(self, h: Tensor, p: Values) -> Tensor:
        return p.weights * h

    def _variance_space(self) -> Space:
        def of_intercept(p: Values, summary: Values) -> Tensor:
            return (1 - p.beta) * summary.scale**2

        return space_of(self.variance_parameters(), nonnegative_weights(self.truncation), omega=of_intercept)

    def _recursion(self) -> GARCHRecursion:
        return replace(super()._recursion(), truncation=self.truncation)  # type: ignore[call-arg]
