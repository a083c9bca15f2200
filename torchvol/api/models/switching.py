"""Markov-switching models of returns, and what they share with those of short rates."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import ClassVar

from torchvol.api.results.regime_fit import RegimeFit
from torchvol.base.registry import register
from torchvol.base.series_model import SeriesModel
from torchvol.core import VARIANCE_FLOOR, Dynamics, Guard, Nested, Parameter, Space, space_of
from torchvol.core.description import Description
from torchvol.data import Needs
from torchvol.errors import check_choice, check_count
from torchvol.models.garch.garch import asymmetry, both_sides, stationarity
from torchvol.models.regimes.chain import MOST_REGIMES, Chain
from torchvol.models.regimes.driven import DrivenChain, DrivenSwitchingRecursion
from torchvol.models.regimes.plan import regime_plan
from torchvol.models.regimes.prior import RegimePrior
from torchvol.models.regimes.recursion import KINDS, SwitchingRecursion

OMEGA = space_of([Parameter("omega", 1.0, VARIANCE_FLOOR, power=2)])


@dataclass(frozen=True, kw_only=True, repr=False)
class RegimeModel(SeriesModel):
    """In regime k, y_t has the mean μ_k and the variance h_k. The regime is a hidden Markov chain.

    Options:
        common_mean: Give all regimes the same mean coefficients.
        separate_nu: Give each regime its own `nu` (and `skew`).
        order: Number the regimes by rising average "variance" or "mean".
    """

    common_mean: bool = False
    separate_nu: bool = False
    order: str = "variance"
    _transition_x_names: tuple[str, ...] = field(default=(), init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("regimes", getattr(self, "regimes", 1), 1, MOST_REGIMES)
        check_choice("order", self.order, ("variance", "mean"))
        for option in fields(self):
            if isinstance(option.default, bool):
                check_choice(option.name, getattr(self, option.name), (True, False))

    @property
    def _needs(self) -> Needs:
        needs = super()._needs
        if (getattr(self, "regimes", 1), getattr(self, "transitions", "constant")) != (2, "constant"):
            return needs
        return replace(needs, regressors={**needs.regressors, "transition_x": self._transition_x_names})

    def _garch_terms(self, regimes: int, *, asymmetric: bool = False) -> Space:
        is_bounded = self.startup == "unconditional"
        most = 1 - 1e-6 if is_bounded else math.inf
        alpha = Parameter("alpha", 0.0, 0.0, most)
        beta = Parameter("beta", 0.0, 0.0, most)
        terms = [alpha, asymmetry(most), beta] if asymmetric else [alpha, beta]
        space = space_of(terms).for_each(regimes)
        bounds = [stationarity(space.names[regime::regimes]) for regime in range(regimes) if is_bounded]
        return replace(space, constraints=(*bounds, *both_sides(space)))

    def _nested(self, regimes: int, simpler_variance: Description | None = None) -> list[Nested]:
        """The simpler models whose optima start the search, in the order that they are tried."""
        nested = []
        if regimes > 1:
            nested.append(Nested(self._with(regimes=regimes - 1)))
        if simpler_variance is not None:
            nested.append(Nested(simpler_variance))
        if regimes > 1 and self.separate_nu and self.density.parameters:
            nested.append(Nested(self._with(separate_nu=False)))
        if self.dist == "skewt":
            nested.append(Nested(self._with(dist="t")))
        if self.dist == "ged":
            nested.append(Nested(self._with(dist="normal"), {"nu": 2.0}))
        return nested

    def _switching(
        self, chain: Chain, variance: Space, kind: str | None, prior: RegimePrior | None, nested: Sequence[Nested]
    ) -> Dynamics:
        """`kind` is that of the GARCH terms, if there are any."""
        regimes = chain.regimes
        if self._transition_x_names:
            chain = DrivenChain(2, self._transition_x_names)
            nested = [Nested(self._with(_transition_x_names=()))]
        mean = self._regression.space.for_each(1 if self.common_mean else regimes)
        shape = space_of(self.density.parameters).for_each(regimes if self.separate_nu else 1)
        space = mean + variance + chain.space + self._level.space + shape
        by_mean = self.order == "mean" or len(variance) < regimes
        # With one regime the kinds agree, and Haas's is the cheapest.
        recombine = None if kind is None else KINDS[kind if regimes > 1 else "haas"]
        recursion = (DrivenSwitchingRecursion if self._transition_x_names else SwitchingRecursion)(
            self._key, space, *self._shared_parts, chain, recombine, "means" if by_mean else "variances"
        )
        return Dynamics(self, recursion, regime_plan(recursion, prior, nested), recursion, Guard())


@register("markov")
@dataclass(frozen=True, repr=False)
class MarkovSwitching(RegimeModel):
    """In regime k, y_t has the mean `mu_k` and the variance `omega_k`; `p_ij` = Pr(S_t = j | S_(t-1) = i).

    Options:
        regimes: How many.
        common_variance: Only the mean switches, and regimes are ordered by it.
        regularize: Maximize the likelihood times a weak prior that favours lasting regimes.
    """

    _result: ClassVar[type[RegimeFit]] = RegimeFit

    regimes: int = 2
    _: KW_ONLY
    common_variance: bool = False
    regularize: bool = False

    def _assemble(self) -> Dynamics:
        variance = OMEGA.for_each(1 if self.common_variance else self.regimes)
        prior = RegimePrior(2.0 if self.common_variance else 0.1, (1.0, 1.5)) if self.regularize else None
        return self._switching(Chain(self.regimes), variance, None, prior, self._nested(self.regimes))


@register({kind: {"kind": kind} for kind in KINDS})
@dataclass(frozen=True, repr=False)
class MSGARCH(RegimeModel):
    """h_(k,t+1) = omega_k + (alpha_k + gamma_k 1[y_t < m_k]) (y_t - m_k)² + beta_k v_k.

    m_k and v_k are today's mean and variance, mixed over regimes. alpha + beta may exceed 1 within a regime,
    except with `startup="unconditional"`.

    Options:
        kind: Mix with the predicted probabilities ("gray"), with those given tomorrow's regime k ("klaassen"),
            or take regime k's own ("haas").
        regimes: How many.
        asymmetric: Add gamma.
        regularize: Maximize the likelihood times a weak prior that favours lasting regimes. It forecasts better.
    """

    _result: ClassVar[type[RegimeFit]] = RegimeFit

    kind: str = "klaassen"
    regimes: int = 2
    asymmetric: bool = False
    _: KW_ONLY
    regularize: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kind", self.kind, KINDS)

    def _assemble(self) -> Dynamics:
        variance = OMEGA.for_each(self.regimes) + self._garch_terms(self.regimes, asymmetric=self.asymmetric)
        simpler: Description | None = None
        if self.asymmetric:
            simpler = self._with(asymmetric=False)
        elif not self.regularize:
            simpler = self._as(MarkovSwitching)
        prior = RegimePrior() if self.regularize else None
        return self._switching(Chain(self.regimes), variance, self.kind, prior, self._nested(self.regimes, simpler))
