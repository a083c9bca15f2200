"""ARCH, GARCH and GJR, and their equation, which the regime and short-rate models use too."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import ClassVar

import pandas as pd
import torch
from torch import Tensor

from torchvol.base.registry import register
from torchvol.base.series_model import MOST_LAGS
from torchvol.core import (
    VARIANCE_FLOOR,
    BothSides,
    Constraint,
    Nested,
    Parameter,
    SearchPlan,
    Space,
    SumAtMostOne,
    Values,
    nesting,
)
from torchvol.errors import check_choice, check_count
from torchvol.models.garch.base import VolatilityModel
from torchvol.models.garch.recursion import GARCHRecursion

# Typical, slowly drifting, reactive and memoryless variances. They lie below the sample's, which outliers inflate.
OMEGA_STARTS = (0.03, 1e-5, 0.1, 0.8)
ALPHA_STARTS = (0.05, 0.0, 0.15, 0.1)
BETA_STARTS = (0.92, 0.9995, 0.6, 0.0)


@dataclass(frozen=True, repr=False)
class _Linear(VolatilityModel):
    """What ARCH, GARCH and GJR share.

    Args:
        p: Lags of the shock. Later ones are `alpha2`, `alpha3`, ...
        stationary: False lifts the bound of 1 on the persistence.
        targeting: Set omega so that the stationary variance is the mean squared residual.
    """

    _nesting: ClassVar = {"p": nesting.count(1), "q": nesting.count(1)}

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
        constraints = both_sides(space)
        if self.stationary:
            constraints.insert(0, stationarity(space.members("alpha", "gamma", "beta")))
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
    """The variance h is a weighted sum of the last squared residuals e.

    h_t = omega + Σ alpha_i e²_(t-i). All terms are ≥ 0, and Σ alpha ≤ 1.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> tv.ARCH(p=2).fit(returns).params.round(2)
               mu  omega  alpha  alpha2
        KO   0.09   1.13   0.11    0.30
        JPM  0.12   1.59   0.36    0.28

    References:
        Engle (1982), Autoregressive conditional heteroscedasticity with estimates of the variance of United Kingdom
        inflation. Econometrica.
    """

    _special_cases = ("Constant",)

    q: int = field(default=0, init=False)


@register("garch")
@dataclass(frozen=True, repr=False)
class GARCH(_Linear):
    """The variance h follows the last squared residuals e and its own past.

    h_t = omega + Σ alpha_i e²_(t-i) + Σ beta_j h_(t-j). All terms are ≥ 0, and Σ alpha + Σ beta ≤ 1.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> fit = tv.GARCH(dist="t").fit(returns)
        >>> fit.params.round(2)
               mu  omega  alpha  beta    nu
        KO   0.11   0.07   0.12  0.85  4.03
        JPM  0.08   0.13   0.14  0.83  6.98

    References:
        Bollerslev (1986), Generalized autoregressive conditional heteroskedasticity. Journal of Econometrics.

    Args:
        q: Lags of the variance.
    """

    _special_cases = ("ARCH", "IGARCH")

    @property
    def _persists_by_alpha_and_beta(self) -> bool:
        return True


def _needs_asymmetry(name: str, restricted: nesting.Settings, full: nesting.Settings) -> str:
    return "" if full.get(name, True) else "the full model has no asymmetry"


@register("gjr")
@dataclass(frozen=True, repr=False)
class GJR(_Linear):
    """GARCH in which a negative residual e may raise the variance h more than a positive one.

    h_t = omega + Σ (alpha_i + gamma_i 1[e_(t-i) < 0]) e²_(t-i) + Σ beta_j h_(t-j).
    alpha ≥ 0, alpha + gamma ≥ 0, beta ≥ 0, and Σ (alpha + gamma / 2 + beta) ≤ 1.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> tv.GJR(dist="t").fit(returns).params.round(2)
               mu  omega  alpha  gamma  beta    nu
        KO   0.10   0.07   0.07   0.09  0.85  4.11
        JPM  0.04   0.08   0.02   0.19  0.87  6.97

    References:
        Glosten, Jagannathan and Runkle (1993), On the relation between the expected value and the volatility of the
        nominal excess return on stocks. Journal of Finance.

    Args:
        q: Lags of the variance.
    """

    _special_cases = ("GARCH",)
    _nesting: ClassVar = {"asymmetric": _needs_asymmetry}

    def variance_parameters(self) -> list[Parameter]:
        symmetric = super().variance_parameters()
        gammas = asymmetry(self._largest_term).by_lag(self.p)
        return [*symmetric[: 1 + self.p], *gammas, *symmetric[1 + self.p :]]

    def _plan(self, recursion: GARCHRecursion) -> SearchPlan:
        plan = super()._plan(recursion)
        return replace(plan, nested=[*plan.nested, Nested(self._as(GARCH))])


def garch(e: Tensor, h: Tensor, p: Values) -> Tensor:
    """ω + (α + γ 1[e < 0]) e² + β h."""
    reaction = p.alpha + torch.where(e < 0, p.gamma, 0.0) if "gamma" in p else p.alpha
    return p.omega + reaction * e**2 + p.get("beta", 0.0) * h


def average_garch(square: Tensor, h: Tensor, p: Values, downside: Tensor | float = 0.5) -> Tensor:
    """The mean of `garch` when e² has the mean `square`, of which the share `downside` is from e < 0."""
    return p.omega + (p.alpha + p.get("gamma", 0.0) * downside) * square + p.get("beta", 0.0) * h


def asymmetry(upper: float = math.inf) -> Parameter:
    """γ. Its bounds are those of the losses' side; γ itself may be as low as -α."""
    return Parameter("gamma", 0.0, 0.0, upper, domain=(-math.inf, math.inf))


def stationarity(terms: Sequence[str]) -> Constraint:
    return SumAtMostOne(terms, "the persistence, alpha + beta with half of any gamma,")


def both_sides(space: Space) -> list[Constraint]:
    return [BothSides(*pair) for pair in zip(space.members("alpha"), space.members("gamma"), strict=False)]
