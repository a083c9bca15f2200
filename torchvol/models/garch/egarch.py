"""Nelson's exponential GARCH, and the constraint that keeps its search where the filter forgets its start."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvol.base.registry import register
from torchvol.base.series_model import MOST_LAGS
from torchvol.core import Guard, Nested, Parameter, Sample, SearchPlan, Space, SumAtMostOne, Values, nesting
from torchvol.errors import check_choice, check_count
from torchvol.models.garch.base import VolatilityModel
from torchvol.models.garch.recursion import Equation, GARCHRecursion

_MOST_LEFT = 0.01
# Added at each row, so that a forgotten start never becomes a subnormal number, which is slow.
_FLOOR = 1e-100

NORMAL_MEAN_SIZE = math.sqrt(2 / math.pi)


@dataclass(frozen=True)
class Invertibility:
    """Wintenberger's empirical condition with a margin: |∂h_T / ∂h_1| ≤ max(1%, (Σ beta)^T) along the fitted path.

    With one lag that derivative is Π_t ∂h_(t+1) / ∂h_t. The second term is what the start would leave with no
    response to shocks, so a persistent filter is free as long as its shocks don't slow its forgetting.
    `slopes(state, seen, c)` gives (B, lags) derivatives of the recursion in h.
    """

    slopes: Callable[[Values, Values, Values], Tensor]
    reason = (
        "The estimates are at the edge of the region where the filter forgets its start (see the option `invertible`)"
    )

    def begin(self, state: Values, c: Values, rows: Tensor) -> Values:
        allowed = torch.ones_like(rows) * _MOST_LEFT
        if "beta" in c:
            allowed = torch.maximum(allowed, (rows * c.beta.sum(-1).clamp(min=_MOST_LEFT).log()).exp())
        return Values(trace=pad(1 / allowed[:, None], (0, state.pending.shape[1] - 1)))

    def step(self, tracked: Values, state: Values, seen: Values, c: Values) -> Values:
        trace = tracked.trace
        return Values(trace=pad(trace[:, 1:], (0, 1)) + self.slopes(state, seen, c) * trace[:, :1] + _FLOOR)

    def excess(self, tracked: Values) -> Tensor:
        return (tracked.trace.abs().sum(-1) - 1).clamp(min=0)


@register("egarch")
@dataclass(frozen=True, repr=False)
class EGARCH(VolatilityModel):
    """Exponential GARCH: the log of the variance h follows the size and the sign of the standardized residual z.

    ln h_t = omega + Σ [alpha_i (|z_(t-i)| - √(2/π)) + gamma_i z_(t-i)] + Σ beta_j ln h_(t-j).
    √(2/π) is used under every density. beta ≥ 0 and Σ beta ≤ 1.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> tv.EGARCH().fit(returns).params.round(2)
               mu  omega  alpha  gamma  beta
        KO   0.01   0.03   0.11  -0.07  0.96
        JPM  0.03   0.04   0.20  -0.12  0.97

    References:
        Nelson (1991), Conditional heteroskedasticity in asset returns: a new approach. Econometrica.

    Args:
        p, q: Lags of the shock and of the variance.
        invertible: Search only where the filter forgets its start.
    """

    _special_cases = ("Constant",)
    _nesting: ClassVar = {"p": nesting.count(1), "q": nesting.count(1)}
    # A large shock can lower its variance, so that the next shock looks larger still.
    _guard = Guard(1 / 8, 1 / 3, skips_zeros=True)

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
            *Parameter("alpha", (0.15, 0.05, 0.3, 0.2)).by_lag(self.p),
            *Parameter("gamma", 0.0).by_lag(self.p),
            *Parameter("beta", (0.95, 0.99, 0.75, 0.1), 0.0, most, domain=(-math.inf, math.inf)).by_lag(self.q),
        ]

    def recursion(self, e: Tensor, h: Tensor, p: Values) -> Tensor:
        """Here h is the log of the variance."""
        z = e * torch.exp(-0.5 * h)
        return p.omega + p.alpha * (z.abs() - NORMAL_MEAN_SIZE) + p.gamma * z + self._memory(h, p)

    def _slope(self, e: Tensor, h: Tensor, p: Values) -> Tensor:
        z = e * torch.exp(-0.5 * h)
        return p.get("beta", 0.0) - (p.alpha * z.abs() + p.gamma * z) / 2

    def _memory(self, h: Tensor, p: Values) -> Tensor:
        return p.get("beta", torch.zeros_like(p.omega)) * h

    def presample(self, s2: Tensor, p: Values) -> Tensor:
        return p.omega + self._memory(s2.log(), p)

    def expected(self, h: Tensor, p: Values) -> Tensor:
        mean_size = self.density.absolute_moment(torch.ones_like(h), p)
        return p.omega + p.alpha * (mean_size - NORMAL_MEAN_SIZE) + self._memory(h, p)

    def to_variance(self, h: Tensor, p: Values) -> Tensor:
        return h.exp()

    def _exact_variances(self, recursion: GARCHRecursion, state: Values, c: Values, future: Sample) -> Tensor | None:
        """E h = exp(E ln h) Π E exp(a_j (|z| - E|z|) + g_j z), over the responses a_j, g_j to each shock.

        Under t tails those factors are infinite, so their values for a normal z stand in.
        """
        if self.dist != "normal" and not self.density.has_power_tails:
            return None
        mean_size = self.density.absolute_moment(torch.ones_like(c.omega[:, :1]), c)
        normal = self._with(dist="normal")
        plain = self._with(_variance_x_names=())._dynamics.recursion
        shifted = Values(c, omega=c.omega + c.alpha * (mean_size - NORMAL_MEAN_SIZE))
        mean_log = normal._dynamics.recursion.run_ahead(normal.expected, state.pending, shifted, future)
        a, g = (plain.run_ahead(self._memory, impulse, c, future)[:-1] for impulse in (c.alpha, c.gamma))
        halves = [slope**2 / 2 + torch.special.log_ndtr(slope) for slope in (a + g, a - g)]
        convexity = (torch.logaddexp(*halves) - a * NORMAL_MEAN_SIZE).cumsum(0)
        return torch.exp(torch.cat([mean_log[:1], mean_log[1:] + convexity]))

    @staticmethod
    def _stationary_variances(params: pd.DataFrame) -> pd.Series | None:
        """exp E ln h under normal shocks, which is somewhat below E h."""
        beta = params.filter(regex=r"^beta\d*$").sum(axis=1)
        return np.exp(params["omega"] / (1 - beta.where(beta < 0.999)))

    def _equation(self) -> Equation:
        return replace(super()._equation(), is_log=type(self).to_variance is EGARCH.to_variance)

    def _h_unit(self, p: Values, summary: Values) -> Tensor:
        return torch.ones_like(summary.scale)

    def _variance_space(self) -> Space:
        space = super()._variance_space()
        betas = space.members("beta")
        origins = {"omega": lambda p, summary: (1 - sum(p[name] for name in betas)) * 2 * summary.scale.log()}
        return replace(space, constraints=(SumAtMostOne(betas),), origins=origins)

    def _plan(self, recursion: GARCHRecursion) -> SearchPlan:
        plan = super()._plan(recursion)
        if max(self.p, self.q) > 1:
            plan = replace(plan, nested=[Nested(self._with(p=1, q=min(self.q, 1)))])
        if self.invertible:
            plan = replace(plan, path_constraint=Invertibility(recursion.slopes), narrower={"alpha": 0.0})
        return plan
