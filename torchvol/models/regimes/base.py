"""What the Markov-switching models of returns and of short rates share."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import ClassVar, Literal

from torchvol.base.series_model import SeriesModel
from torchvol.core import VARIANCE_FLOOR, Dynamics, Guard, Nested, Parameter, Space, nesting, space_of
from torchvol.core.description import Description
from torchvol.data import Needs
from torchvol.errors import check_choice, check_count
from torchvol.models.regimes.chain import MOST_REGIMES, Chain
from torchvol.models.regimes.driven import DrivenChain, DrivenSwitchingRecursion
from torchvol.models.regimes.plan import regime_plan
from torchvol.models.regimes.prior import RegimePrior
from torchvol.models.regimes.recursion import RegimeGARCH, SwitchingRecursion

OMEGA = space_of([Parameter("omega", 1.0, VARIANCE_FLOOR, power=2)])


@dataclass(frozen=True, kw_only=True, repr=False)
class RegimeModel(SeriesModel):
    """In regime k, y_t has the mean μ_k and the variance h_k. The regime is a hidden Markov chain.

    Args:
        common_mean: Give all regimes the same mean coefficients.
        separate_nu: Give each regime its own `nu` (and `skew`).
        order: Number the regimes by rising average "variance" or "mean".
    """

    _nesting: ClassVar = {
        "regimes": nesting.count(1),
        "common_mean": nesting.REMOVES_PARAMETERS,
        "separate_nu": nesting.ADDS_PARAMETERS,
    }

    common_mean: bool = False
    separate_nu: bool = False
    order: Literal["variance", "mean"] = "variance"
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

    def _nested(self, regimes: int, simpler_variance: Description | None = None) -> list[Nested]:
        """The simpler models whose optima start the search, in the order that they are tried."""
        nested = []
        if regimes > 1:
            nested.append(Nested(self._with(regimes=regimes - 1)))
        if simpler_variance is not None:
            nested.append(Nested(simpler_variance))
        if regimes > 1 and self.separate_nu and self.density.parameters:
            nested.append(Nested(self._with(separate_nu=False)))
        if self.density.starts_from is not None:
            dist, values = self.density.starts_from
            nested.append(Nested(self._with(dist=dist), values))
        return nested

    def _switching(
        self,
        chain: Chain,
        variance: Space,
        garch: RegimeGARCH | None,
        prior: RegimePrior | None,
        nested: Sequence[Nested],
    ) -> Dynamics:
        """Without `garch`, each regime's variance is its intercept."""
        regimes = chain.regimes
        if self._transition_x_names:
            chain = DrivenChain(2, self._transition_x_names)
            nested = [Nested(self._with(_transition_x_names=()))]
        mean = self._regression.space.for_each(1 if self.common_mean else regimes)
        shape = space_of(self.density.parameters).for_each(regimes if self.separate_nu else 1)
        space = mean + variance + chain.space + self._level.space + shape
        order_by = "means" if self.order == "mean" or len(variance) < regimes else "variances"
        kind = DrivenSwitchingRecursion if self._transition_x_names else SwitchingRecursion
        recursion = self._series_recursion(kind, space, chain=chain, garch=garch, order_by=order_by)
        return Dynamics(self, recursion, regime_plan(recursion, prior, nested), recursion, Guard())
