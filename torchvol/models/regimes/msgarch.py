"""Markov-switching GARCH, in the three ways that keep its variance from depending on the whole path of regimes."""

import math
from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Literal, get_args

import torch
from torch import Tensor

from torchvol.base.registry import register
from torchvol.core import Description, Dynamics, Parameter, Space, Values, nesting, space_of
from torchvol.engine.linalg import dot
from torchvol.errors import check_choice
from torchvol.models.garch.garch import asymmetry, both_sides, garch, stationarity
from torchvol.models.regimes import chain
from torchvol.models.regimes.base import OMEGA, RegimeModel
from torchvol.models.regimes.chain import Chain
from torchvol.models.regimes.fit import RegimeFit
from torchvol.models.regimes.markov import MarkovSwitching
from torchvol.models.regimes.prior import RegimePrior
from torchvol.models.regimes.recursion import RegimeGARCH, spectral_radius

Kind = Literal["gray", "klaassen", "haas"]


@register({kind: {"kind": kind} for kind in get_args(Kind)})
@dataclass(frozen=True, repr=False)
class MSGARCH(RegimeModel):
    """Markov-switching GARCH: each regime k has a GARCH equation of its own.

    h_(k,t+1) = omega_k + (alpha_k + gamma_k 1[y_t < m_k]) (y_t - m_k)² + beta_k v_k, where m_k and v_k are today's
    mean and variance, mixed over regimes.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> fit = tv.MSGARCH(dist="t", regularize=True).fit(returns)
        >>> fit.forecast()["variance"].round(1).tolist()
        [1.0, 1.5]

    alpha + beta may exceed 1 within a regime, except with `startup="unconditional"`.

    References:
        Gray (1996), Modeling the conditional distribution of interest rates as a regime-switching process. Journal of
        Financial Economics.
        Klaassen (2002), Improving GARCH volatility forecasts with regime-switching GARCH. Empirical Economics.
        Haas, Mittnik and Paolella (2004), A new approach to Markov-switching GARCH models. Journal of Financial
        Econometrics.

    Args:
        kind: Mix with the predicted probabilities ("gray"), with those given tomorrow's regime k ("klaassen"),
            or take regime k's own ("haas").
        regimes: How many.
        asymmetric: Add gamma.
        regularize: Maximize the likelihood times a weak prior that favours lasting regimes. It forecasts better.
    """

    _special_cases = ("GJR", "MarkovSwitching")
    _nesting: ClassVar = {"kind": nesting.SAME, "asymmetric": nesting.ADDS_PARAMETERS}
    _result: ClassVar[type[RegimeFit]] = RegimeFit

    kind: Kind = "klaassen"
    regimes: int = 2
    asymmetric: bool = False
    _: KW_ONLY
    regularize: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kind", self.kind, get_args(Kind))

    def _assemble(self) -> Dynamics:
        variance = OMEGA.for_each(self.regimes) + garch_space(self.regimes, self.startup, asymmetric=self.asymmetric)
        simpler: Description | None = None
        if self.asymmetric:
            simpler = self._with(asymmetric=False)
        elif not self.regularize:
            simpler = self._as(MarkovSwitching)
        prior = RegimePrior() if self.regularize else None
        garch = garch_of(self.kind, self.regimes)
        return self._switching(Chain(self.regimes), variance, garch, prior, self._nested(self.regimes, simpler))

    @property
    def _persists_by_alpha_and_beta(self) -> bool:
        return not self.asymmetric


class _Collapsing(ABC):
    """The kinds differ only in the weights w_jk with which today's regimes j are mixed for tomorrow's regime k."""

    def step(self, today: Values, transition: Tensor, tomorrow: Tensor, c: Values) -> Tensor:
        """(B, regimes): h_k = omega_k + (alpha_k + gamma_k 1[y < m_k]) (y - m_k)² + beta_k v_k.

        `today` has the row's prediction, its `y` and the `filtered` probabilities. `tomorrow` is the predicted ones.
        """
        m, v = self.moments(today, transition, tomorrow)
        return garch(today.y - m, v, c)

    @abstractmethod
    def moments(self, today: Values, transition: Tensor, tomorrow: Tensor) -> tuple[Tensor, Tensor]:
        """m_k = Σ_j w_jk μ_j and v_k = Σ_j w_jk (h_j + (μ_j - m_k)²)."""

    @abstractmethod
    def persistence(self, own: Tensor, c: Values) -> Tensor:
        """(B,) the spectral radius of the recursion of E[h_j 1(S = k)]."""


class Gray(_Collapsing):
    """w_jk is the probability of regime j before today's observation."""

    def moments(self, today: Values, transition: Tensor, tomorrow: Tensor) -> tuple[Tensor, Tensor]:
        return chain.collapse(today.weights[:, :, None], today.means, today.variances)

    def persistence(self, own: Tensor, c: Values) -> Tensor:
        return dot(chain.stationary(c.transition), own)


class Klaassen(_Collapsing):
    """w_jk is the probability of regime j, given today's observation and that tomorrow's regime is k."""

    def moments(self, today: Values, transition: Tensor, tomorrow: Tensor) -> tuple[Tensor, Tensor]:
        weights = chain.backward_probabilities(today.filtered, transition, tomorrow)
        return chain.collapse(weights, today.means, today.variances)

    def persistence(self, own: Tensor, c: Values) -> Tensor:
        return spectral_radius(c.transition * own[:, None])


class Haas(_Collapsing):
    """Nothing is mixed: each regime's variance follows its own past."""

    def moments(self, today: Values, transition: Tensor, tomorrow: Tensor) -> tuple[Tensor, Tensor]:
        return today.means, today.variances

    def persistence(self, own: Tensor, c: Values) -> Tensor:
        # Regime j's own h decays by beta, and takes alpha of the h of the regime k in force.
        identity = torch.eye(own.shape[1]).to(c.transition)
        decay = c.beta[:, :, None, None] * identity[:, :, None]
        reaction = (own - c.beta)[:, :, None, None] * identity
        return spectral_radius(torch.einsum("bkl,bjik->bjlik", c.transition, decay + reaction).flatten(3).flatten(1, 2))


def garch_of(kind: Kind, regimes: int) -> RegimeGARCH:
    """With one regime the kinds agree, and Haas's is the cheapest."""
    if regimes == 1 or kind == "haas":
        return Haas()
    return Gray() if kind == "gray" else Klaassen()


def garch_space(regimes: int, startup: str, *, asymmetric: bool = False) -> Space:
    """alpha, gamma and beta of each regime. Only an unconditional start needs each regime to be stationary."""
    is_bounded = startup == "unconditional"
    most = 1 - 1e-6 if is_bounded else math.inf
    alpha = Parameter("alpha", 0.0, 0.0, most)
    beta = Parameter("beta", 0.0, 0.0, most)
    terms = [alpha, asymmetry(most), beta] if asymmetric else [alpha, beta]
    space = space_of(terms).for_each(regimes)
    bounds = [stationarity(space.names[regime::regimes]) for regime in range(regimes) if is_bounded]
    return replace(space, constraints=(*bounds, *both_sides(space)))
