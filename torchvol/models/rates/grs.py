"""Gray's generalized regime-switching model of the short rate, and CKLS as its simplest case."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Literal

import torch
from torch import Tensor

from torchvol.base.registry import register
from torchvol.core import VARIANCE_FLOOR, Dynamics, Nested, Parameter, Space, Values, nesting, space_of
from torchvol.errors import check_choice
from torchvol.models.rates.base import RateLevel, RateModel
from torchvol.models.regimes.base import OMEGA, RegimeModel
from torchvol.models.regimes.chain import Chain, transition_matrix
from torchvol.models.regimes.fit import RegimeFit
from torchvol.models.regimes.msgarch import garch_of, garch_space
from torchvol.models.regimes.prior import RegimePrior


@register("ckls")
@dataclass(frozen=True, kw_only=True, repr=False)
class CKLS(RateModel, RegimeModel):
    """A short rate r that reverts to a mean, with a volatility that is a power of its level.

    Δr_t has the mean a0 + a1 r_(t-1) and the variance sigma² r_(t-1)^(2 power). By default `power` is estimated.

    Example:
        >>> rates = tv.datasets.load("rates")
        >>> tv.CKLS().fit(rates).params.round(2)
                a0    a1  sigma  power
        rate  0.05 -0.01   0.15   0.67

    References:
        Chan, Karolyi, Longstaff and Sanders (1992), An empirical comparison of alternative models of the short-term
        interest rate. Journal of Finance.
    """

    power: float | None = None

    def _assemble(self) -> Dynamics:
        nested = self._nested(1) + self._square_root_case()
        return self._switching(Chain(1), _sigma(self._level), None, None, nested)


def _nests_level(name: str, restricted: nesting.Settings, full: nesting.Settings) -> str:
    """A level effect takes the place of the variance's constant, unless the model keeps an `intercept` beside it."""
    rule = nesting.ADDS_PARAMETERS if full.get("intercept", True) else nesting.SAME
    return rule(name, restricted, full)


@register("grs")
@dataclass(frozen=True, repr=False)
class GRS(RateModel, RegimeModel):
    """The generalized regime-switching model of a short rate r, with a level effect L and GARCH terms.

    In regime k, Δr_t has the mean a0_k + a1_k r_(t-1) and the variance sigma_k² L_t + alpha_k e² + beta_k h.
    e and h are the last residual and variance of the whole mixture.

    Example:
        >>> rates = tv.datasets.load("rates")
        >>> tv.GRS(garch=False).fit(rates).durations.round(0)
        regime     1     2
        rate    27.0  12.0

    References:
        Gray (1996), Modeling the conditional distribution of interest rates as a regime-switching process. Journal of
        Financial Economics.

    Args:
        regimes: How many.
        garch: False drops alpha and beta.
        level: False puts `omega_k` in place of the level term.
        transitions: With "level", the chance of staying in regime k is Φ(c_k + d_k r_(t-1)).
        intercept: True keeps both `omega_k` and the level term.
        regularize: Maximize the likelihood times a weak prior that favours lasting regimes.
    """

    _special_cases = ("LevelGARCH",)
    _nesting: ClassVar = {
        "garch": nesting.ADDS_PARAMETERS,
        "level": _nests_level,
        "transitions": nesting.widens(("constant", None)),
        "intercept": nesting.ADDS_PARAMETERS,
    }
    _result: ClassVar[type[RegimeFit]] = RegimeFit

    regimes: int = 2
    garch: bool = True
    level: bool = True
    transitions: Literal["constant", "level"] = "constant"
    _: KW_ONLY
    intercept: bool = False
    regularize: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("transitions", self.transitions, ("constant", "level"))
        if self.transitions == "level" and self.regimes != 2:
            raise ValueError(f"transitions='level' needs two regimes, not {self.regimes}")

    @property
    def _level(self) -> RateLevel:
        return super()._level if self.level else replace(super()._level, power=0)

    def _assemble(self) -> Dynamics:
        intercepts = Space()
        if self.intercept or not self.level:
            intercepts += OMEGA
        if self.level:
            intercepts += _sigma(self._level)
        variance = intercepts.for_each(self.regimes)
        if self.garch:
            variance += garch_space(self.regimes, self.startup)

        prior = None
        if self.regularize:
            # A rate's regimes differ far more than a return's, and its variance reacts more sharply.
            typical_intercept = 0.05 if self.garch else 0.5
            prior = RegimePrior(0.3, (typical_intercept, 2.0), 0.15, (0.9, 0.15))
        chain = LevelChain(2) if self.transitions == "level" else Chain(self.regimes)
        garch = garch_of("gray", self.regimes) if self.garch else None
        return self._switching(chain, variance, garch, prior, self._simpler_models())

    def _simpler_models(self) -> list[Nested]:
        without_garch = self._with(garch=False) if self.garch and not self.regularize else None
        nested = self._nested(self.regimes, without_garch)
        if self.transitions == "level":
            # Constant transitions take the place of the model with one regime.
            return [Nested(self._with(transitions="constant")), *nested[1:]]
        if self.level and self.intercept:
            nested.append(Nested(self._with(intercept=False)))
            nested.append(Nested(self._with(intercept=False, level=False), {"power": 0.5}))
        if self.level:
            nested += self._square_root_case()
        return nested

    @property
    def _persists_by_alpha_and_beta(self) -> bool:
        return self.garch


@dataclass(frozen=True)
class LevelChain(Chain):
    """Two regimes. The chance of staying in k is Φ(c_k + d_k r_(t-1))."""

    @property
    def space(self) -> Space:
        parameters = [*Parameter("c", 1.0).by_index(2), *Parameter("d", 0.0).by_index(2)]
        return space_of(parameters, d=lambda p, summary: 1 / summary.rate_spread)

    def constants(self, p: Values, like: Tensor) -> Values:
        return Values()

    def transition(self, past: Tensor, c: Values) -> Tensor:
        leave = torch.erfc((c.c + c.d * past[:, :1]) / math.sqrt(2)) / 2
        return transition_matrix(Values(p_12=leave[:, 0], p_21=leave[:, 1]), 2, past[:, 0])


def _sigma(level: RateLevel) -> Space:
    sigma = Parameter("sigma", 1.0, math.sqrt(VARIANCE_FLOOR), warp=2)
    return space_of([sigma], sigma=lambda p, summary: summary.scale / level.typical(p, summary).sqrt())
