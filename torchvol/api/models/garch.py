"""Equations that are linear in the variance: constant, EWMA, IGARCH, ARCH, GARCH and GJR."""

import math
import numbers
from dataclasses import KW_ONLY, dataclass, field, replace

import pandas as pd
from torch import Tensor

from torchvol.api.models.volatility import VolatilityModel
from torchvol.base.registry import register
from torchvol.base.series_model import MOST_LAGS
from torchvol.core import VARIANCE_FLOOR, Nested, Parameter, SearchPlan, Space, Values
from torchvol.errors import check_choice, check_count
from torchvol.models.garch import linear
from torchvol.models.garch.linear import ALPHA_STARTS, BETA_STARTS, OMEGA_STARTS, average_garch, garch
from torchvol.models.garch.recursion import GARCHRecursion


@register("constant")
@dataclass(frozen=True, repr=False)
class Constant(VolatilityModel):
    """h = omega: the historical estimator."""

    def variance_parameters(self) -> list[Parameter]:
        return [Parameter("omega", 1.0, VARIANCE_FLOOR, power=2)]

    def recursion(self, e: Tensor, h: Tensor, p: Values) -> Tensor:
        return p.omega

    def expected(self, h: Tensor, p: Values) -> Tensor:
        return p.omega

    @staticmethod
    def _stationary_variances(params: pd.DataFrame) -> pd.Series:
        return params["omega"]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.in_mean and self.mean == "constant":
            raise ValueError("in_mean needs a variance that moves, or kappa can't be told from mu")


@register("ewma")
@dataclass(frozen=True, repr=False)
class EWMA(VolatilityModel):
    """h_t = (1 - decay) e²_(t-1) + decay h_(t-1).

    Options:
        decay: A number, or None to estimate it.
    """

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
    """h_t = omega + alpha e²_(t-1) + (1 - alpha) h_(t-1). A shock to the variance never dies out."""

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


@dataclass(frozen=True, repr=False)
class _Linear(VolatilityModel):
    """What ARCH, GARCH and GJR share.

    Options:
        p: Lags of the shock. Later ones are `alpha2`, `alpha3`, ...
        stationary: False lifts the bound of 1 on the persistence.
        targeting: Set omega so that the stationary variance is the mean squared residual.
    """

    p: int = 1
    q: int = 1
    _: KW_ONLY
    stationary: bool = True
    targeting: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("p", self.p, 1, MOST_LAGS)
        check_count("q", self.q, 0, MOST_LAGS)
        check_choice("stationary", self.stationary, (True, False))
        check_choice("targeting", self.targeting, (True, False))
        if self.targeting and (not self.stationary or self.ma or self.in_mean or not self._derives("expected")):
            raise ValueError(
                "targeting=True can't go with stationary=False, ma, in_mean, or a recursion without `expected`"
            )

    @property
    def _largest_term(self) -> float:
        if not self.stationary:
            return math.inf
        # The unconditional variance is infinite at a persistence of exactly 1.
        needs_stationary_variance = self.startup == "unconditional" or self.targeting
        return 1 - 1e-6 if needs_stationary_variance else 1.0

    def variance_parameters(self) -> list[Parameter]:
        omegas, alphas = (OMEGA_STARTS, ALPHA_STARTS) if self.q else ((0.8, 0.4), (0.2, 0.6))
        return [
            Parameter("omega", omegas, VARIANCE_FLOOR, power=2),
            *Parameter("alpha", alphas, 0.0, self._largest_term).by_lag(self.p),
            *Parameter("beta", BETA_STARTS, 0.0, self._largest_term).by_lag(self.q),
        ]

    def recursion(self, e: Tensor, h: Tensor, p: Values) -> Tensor:
        return garch(e, h, p)

    def expected(self, h: Tensor, p: Values) -> Tensor:
        return average_garch(h, h, p, self.density.downside_share(p) if "gamma" in p else 0.5)

    @staticmethod
    def _stationary_variances(params: pd.DataFrame) -> pd.Series:
        symmetric = params.filter(regex=r"^(alpha|beta)\d*$").sum(axis=1)
        persistence = symmetric + params.filter(regex=r"^gamma\d*$").sum(axis=1) / 2
        return (params["omega"] / (1 - persistence)).where(persistence < 0.999)

    def _variance_space(self) -> Space:
        space = super()._variance_space()
        constraints = linear.both_sides(space)
        if self.stationary:
            constraints.insert(0, linear.stationary(space.members("alpha", "gamma", "beta")))
        return replace(space, constraints=tuple(constraints))

    def _recursion(self) -> GARCHRecursion:
        recursion = super()._recursion()
        if self.targeting and self._variance_x_names:
            raise ValueError("targeting=True can't go with regressors in the variance")
        targeted = replace(recursion.space, derived={"omega": recursion.targeted_omega})
        return replace(recursion, space=targeted) if self.targeting else recursion

    def _plan(self, recursion: GARCHRecursion) -> SearchPlan:
        plan = super()._plan(recursion)
        if max(self.p, self.q) > 1:
            plan = replace(plan, nested=[Nested(self._with(p=1, q=min(self.q, 1)))])
        return plan


@register("arch")
@dataclass(frozen=True, repr=False)
class ARCH(_Linear):
    """h_t = omega + Σ alpha_i e²_(t-i). All terms are ≥ 0, and Σ alpha ≤ 1."""

    q: int = field(default=0, init=False)


@register("garch")
@dataclass(frozen=True, repr=False)
class GARCH(_Linear):
    """h_t = omega + Σ alpha_i e²_(t-i) + Σ beta_j h_(t-j). All terms are ≥ 0, and Σ alpha + Σ beta ≤ 1.

    Options:
        q: Lags of the variance.
    """


@register("gjr")
@dataclass(frozen=True, repr=False)
class GJR(_Linear):
    """h_t = omega + Σ (alpha_i + gamma_i 1[e_(t-i) < 0]) e²_(t-i) + Σ beta_j h_(t-j).

    alpha ≥ 0, alpha + gamma ≥ 0, beta ≥ 0, and Σ (alpha + gamma / 2 + beta) ≤ 1.

    Options:
        q: Lags of the variance.
    """

    def variance_parameters(self) -> list[Parameter]:
        symmetric = super().variance_parameters()
        gammas = linear.asymmetry(self._largest_term).by_lag(self.p)
        return [*symmetric[: 1 + self.p], *gammas, *symmetric[1 + self.p :]]

    def _plan(self, recursion: GARCHRecursion) -> SearchPlan:
        plan = super()._plan(recursion)
        return replace(plan, nested=[*plan.nested, Nested(self._as(GARCH))])
