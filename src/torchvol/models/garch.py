"""Recursions that are linear in the variance: constant, EWMA, ARCH, GARCH and GJR."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field

import torch
from torch import Tensor

from torchvol.errors import check_choice, check_count
from torchvol.models.contract import Dynamics
from torchvol.models.parameters import VARIANCE_FLOOR, Parameter, Values, break_stick, mend_stick
from torchvol.models.univariate import MOST_LAGS
from torchvol.models.volatility import VolatilityDynamics

# Typical, slowly drifting, reactive and memoryless variances. They lie below the sample's, which outliers inflate.
OMEGA_STARTS = (0.03, 1e-5, 0.1, 0.8)
ALPHA_STARTS = (0.05, 0.0, 0.15, 0.1)
BETA_STARTS = (0.92, 0.9995, 0.6, 0.0)


def garch(e: Tensor, h: Tensor, p: Values) -> Tensor:
    """ω + (α + γ 1[e < 0]) e² + β h. Regime and short-rate models use it too."""
    reaction = p.alpha + torch.where(e < 0, p.gamma, 0.0) if "gamma" in p else p.alpha
    return p.omega + reaction * e**2 + p.get("beta", 0.0) * h


def average_garch(square: Tensor, h: Tensor, p: Values, downside: Tensor | float = 0.5) -> Tensor:
    """The mean of `garch` when e² has the mean `square`, of which the share `downside` is from e < 0."""
    return p.omega + (p.alpha + p.get("gamma", 0.0) * downside) * square + p.get("beta", 0.0) * h


def to_sides(values: Values, pairs: Sequence[tuple[str, str]]) -> Values:
    """Replace each (α, γ) by α/2 and (α + γ)/2, what gains and losses add to persistence. Both are ≥ 0."""
    sides = Values(values)
    for alpha, gamma in pairs:
        sides[alpha], sides[gamma] = values[alpha] / 2, (values[alpha] + values[gamma]) / 2
    return sides


def from_sides(sides: Values, pairs: Sequence[tuple[str, str]]) -> Values:
    values = Values(sides)
    for alpha, gamma in pairs:
        values[alpha], values[gamma] = 2 * sides[alpha], 2 * (sides[gamma] - sides[alpha])
    return values


def asymmetric_pairs(parameters: Sequence[Parameter]) -> list[tuple[str, str]]:
    alphas, gammas = ([p.name for p in parameters if p.group == group] for group in ("alpha", "gamma"))
    return list(zip(alphas, gammas, strict=False))


def describe_garch_bound(name: str, *, is_upper: bool) -> str:
    if is_upper and name.startswith(("alpha", "gamma", "beta")):
        return "the persistence, alpha + beta with half of any gamma, is 1"
    return f"{name.replace('gamma', 'alpha')} + {name} is 0" if name.startswith("gamma") else ""


def asymmetry(upper: float = math.inf) -> Parameter:
    """γ. Its bounds are those of the losses' side; γ itself may be as low as -α."""
    return Parameter("gamma", 0.0, 0.0, upper, domain=(-math.inf, math.inf))


@dataclass(frozen=True, repr=False)
class Constant(VolatilityDynamics):
    """h = omega: the historical estimator."""

    def variance_parameters(self) -> list[Parameter]:
        return [Parameter("omega", 1.0, VARIANCE_FLOOR, power=2)]

    def recursion(self, e: Tensor, h: Tensor, p: Values) -> Tensor:
        return p.omega

    def expected(self, h: Tensor, p: Values) -> Tensor:
        return p.omega


@dataclass(frozen=True, repr=False)
class EWMA(VolatilityDynamics):
    """h_t = (1 - decay) e²_(t-1) + decay h_(t-1). The decay is given, not estimated."""

    # It has no level to revert to, so a simulation starts from a variance of 1 and stays near it.
    burn_in = 0

    decay: float = 0.94

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.decay, numbers.Real) or not 0 < self.decay < 1:
            raise ValueError(f"decay must be a number between 0 and 1, not {self.decay!r}")
        if self.startup == "unconditional":
            raise ValueError("startup='unconditional' needs a stationary variance, which EWMA does not have")

    def variance_parameters(self) -> list[Parameter]:
        return []

    def recursion(self, e: Tensor, h: Tensor, p: Values) -> Tensor:
        return (1 - self.decay) * e**2 + self.decay * h

    def expected(self, h: Tensor, p: Values) -> Tensor:
        return h


@dataclass(frozen=True, repr=False)
class GARCH(VolatilityDynamics):
    """h_t = omega + Σ alpha_i e²_(t-i) + Σ beta_j h_(t-j), with p shock lags and q variance lags.

    All terms are ≥ 0, and Σ alpha + Σ beta ≤ 1 unless `stationary=False`.
    """

    asymmetric = False

    p: int = 1
    q: int = 1
    _: KW_ONLY
    stationary: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("p", self.p, 1, MOST_LAGS)
        check_count("q", self.q, 0, MOST_LAGS)
        check_choice("stationary", self.stationary, (True, False))

    def variance_parameters(self) -> list[Parameter]:
        # The unconditional variance is infinite at a persistence of exactly 1.
        most = math.inf if not self.stationary else 1 - 1e-6 if self.startup == "unconditional" else 1.0
        omegas, alphas = (OMEGA_STARTS, ALPHA_STARTS) if self.q else ((0.8, 0.4), (0.2, 0.6))
        return [
            Parameter("omega", omegas, VARIANCE_FLOOR, power=2),
            *Parameter("alpha", alphas, 0.0, most).by_lag(self.p),
            *asymmetry(most).by_lag(self.p * self.asymmetric),
            *Parameter("beta", BETA_STARTS, 0.0, most).by_lag(self.q),
        ]

    def recursion(self, e: Tensor, h: Tensor, p: Values) -> Tensor:
        return garch(e, h, p)

    def expected(self, h: Tensor, p: Values) -> Tensor:
        return average_garch(h, h, p, self.density.downside_share(p) if self.asymmetric else 0.5)

    @property
    def _persistent_terms(self) -> list[str]:
        return [p.name for p in self.parameters if p.group in ("alpha", "gamma", "beta") and self.stationary]

    def couple(self, shares: Values) -> Values:
        return from_sides(break_stick(shares, self._persistent_terms), asymmetric_pairs(self.parameters))

    def decouple(self, values: Values) -> Values:
        return mend_stick(to_sides(values, asymmetric_pairs(self.parameters)), self._persistent_terms)

    def describe_bound(self, name: str, *, is_upper: bool) -> str:
        return describe_garch_bound(name, is_upper=is_upper) or super().describe_bound(name, is_upper=is_upper)

    def nested(self) -> Sequence[Dynamics]:
        fewer_lags = [self.evolve(p=1, q=min(self.q, 1))] if max(self.p, self.q) > 1 else []
        return [*fewer_lags, *[self.evolve(asymmetric=False)] * self.asymmetric]


@dataclass(frozen=True, repr=False)
class ARCH(GARCH):
    """h_t = omega + Σ alpha_i e²_(t-i), with p lags."""

    q: int = field(default=0, init=False)


@dataclass(frozen=True, repr=False)
class GJR(GARCH):
    """h_t = omega + Σ (alpha_i + gamma_i 1[e_(t-i) < 0]) e²_(t-i) + Σ beta_j h_(t-j).

    alpha ≥ 0, alpha + gamma ≥ 0, beta ≥ 0, and Σ (alpha + gamma / 2 + beta) ≤ 1 unless `stationary=False`.
    """

    asymmetric = True
