"""Nelson's exponential GARCH."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torchvol.errors import check_choice, check_count
from torchvol.models.contract import Dynamics, Fence, Sample
from torchvol.models.invertibility import Invertibility
from torchvol.models.parameters import Parameter, Values, break_stick, mend_stick
from torchvol.models.univariate import MOST_LAGS
from torchvol.models.volatility import VolatilityDynamics

NORMAL_MEAN_SIZE = math.sqrt(2 / math.pi)


@dataclass(frozen=True, repr=False)
class EGARCH(VolatilityDynamics):
    """ln h_t = omega + Σ [alpha_i (|z_(t-i)| - √(2/π)) + gamma_i z_(t-i)] + Σ beta_j ln h_(t-j).

    √(2/π) is used under every density. beta ≥ 0 and Σ beta ≤ 1. With `invertible`, the search stays
    where the filter forgets its start.
    """

    least_alpha = -math.inf

    p: int = 1
    q: int = 1
    _: KW_ONLY
    invertible: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("p", self.p, 1, MOST_LAGS)
        check_count("q", self.q, 0, MOST_LAGS)
        check_choice("invertible", self.invertible, (True, False))

    def variance_parameters(self) -> list[Parameter]:
        most = 1 - 1e-6 if self.startup == "unconditional" else 1.0
        return [
            Parameter("omega", 0.0),
            *Parameter("alpha", (0.15, 0.05, 0.3, 0.2), self.least_alpha, domain=(-math.inf, math.inf)).by_lag(self.p),
            *Parameter("gamma", 0.0).by_lag(self.p),
            *Parameter("beta", (0.95, 0.99, 0.75, 0.1), 0.0, most, domain=(-math.inf, math.inf)).by_lag(self.q),
        ]

    def recursion(self, e: Tensor, h: Tensor, p: Values) -> Tensor:
        """Here h is the log of the variance."""
        z = e * torch.exp(-0.5 * h)
        return p.omega + p.alpha * (z.abs() - NORMAL_MEAN_SIZE) + p.gamma * z + self._memory(h, p)

    def slope(self, e: Tensor, h: Tensor, p: Values) -> Tensor:
        z = e * torch.exp(-0.5 * h)
        return p.get("beta", 0.0) - (p.alpha * z.abs() + p.gamma * z) / 2

    @property
    def fence(self) -> Fence | None:
        return Invertibility(self.slopes) if self.invertible else None

    @property
    def can_collapse(self) -> bool:
        return True

    def _memory(self, h: Tensor, p: Values) -> Tensor:
        return p.get("beta", torch.zeros_like(p.omega)) * h

    def presample(self, s2: Tensor, p: Values) -> Tensor:
        return p.omega + self._memory(s2.log(), p)

    def expected(self, h: Tensor, p: Values) -> Tensor:
        mean_size = self.density.absolute_moment(torch.ones_like(h), p)
        return p.omega + p.alpha * (mean_size - NORMAL_MEAN_SIZE) + self._memory(h, p)

    def to_variance(self, h: Tensor, p: Values) -> Tensor:
        return h.exp()

    def exact_variances(self, state: Values, c: Values, future: Sample) -> Tensor | None:
        """E h = exp(E ln h) Π E exp(a_j (|z| - E|z|) + g_j z), over the responses a_j, g_j to each shock.

        Under t tails those factors are infinite, so their values for a normal z stand in.
        """
        if self.dist == "ged":
            return None
        mean_size = self.density.absolute_moment(torch.ones_like(c.omega[:, :1]), c)
        normal, plain = self.evolve(dist="normal"), self.evolve(variance_x_names=())
        shifted = Values(c, omega=c.omega + c.alpha * (mean_size - NORMAL_MEAN_SIZE))
        mean_log = normal.run_ahead(normal.expected, state.pending, shifted, future)
        a, g = (plain.run_ahead(plain._memory, impulse, c, future)[:-1] for impulse in (c.alpha, c.gamma))
        halves = [slope**2 / 2 + torch.special.log_ndtr(slope) for slope in (a + g, a - g)]
        convexity = (torch.logaddexp(*halves) - a * NORMAL_MEAN_SIZE).cumsum(0)
        return torch.exp(torch.cat([mean_log[:1], mean_log[1:] + convexity]))

    @property
    def _betas(self) -> list[str]:
        return [parameter.name for parameter in self.parameters if parameter.group == "beta"]

    def couple(self, shares: Values) -> Values:
        return break_stick(shares, self._betas)

    def decouple(self, values: Values) -> Values:
        return mend_stick(values, self._betas)

    def h_unit(self, values: Values, summary: Values) -> Tensor:
        return torch.ones_like(summary.scale)

    def origins(self, values: Values, summary: Values) -> Values:
        omega = (1 - sum(values[name] for name in self._betas)) * 2 * summary.scale.log()
        return Values(super().origins(values, summary), omega=omega)

    def narrowed(self) -> "EGARCH | None":
        return self.evolve(least_alpha=0.0) if self.invertible and self.least_alpha < 0 else None

    def nested(self) -> Sequence[Dynamics]:
        return [self.evolve(p=1, q=min(self.q, 1))] if max(self.p, self.q) > 1 else []
