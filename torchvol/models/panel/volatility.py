"""The panel's regression as a model."""

from dataclasses import dataclass, field
from typing import ClassVar, Self

from torchvol.base.model import Model
from torchvol.base.registry import register
from torchvol.core import Dynamics, Parameter, SearchPlan, space_of
from torchvol.data import Admitted, Needs
from torchvol.errors import EstimationWarning, check_choice, warn
from torchvol.jobs.family import Family
from torchvol.models.panel.calendar import why_no_calendar
from torchvol.models.panel.design import KNOTS, Choice
from torchvol.models.panel.family import PanelFamily, PanelSpecification
from torchvol.models.panel.fit import FittedPanel, PanelFit

# With fewer series, the panel's means say little that a series' own terms don't.
_FEWEST_FOR_COMMON = 4


@register("panel")
@dataclass(frozen=True, repr=False)
class PanelVolatility(Model):
    """One regression for all series' variances, on their own recent moves, the panel's, and an earnings calendar.

    The return h rows after t has the mean 0 and the variance A_t² exp(b_h · x_t + c · calendar_(t+h)). A is the series'
    usual size of move, and x has the logs of its recent sizes over A, its recent trends, and their means over the
    panel. It always learns from all rows so far. `realized` is optional, and adds terms.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2010":])
        >>> fit = tv.PanelVolatility().fit(returns)
        >>> fit.forecast(22, total=True, annualize=252).query("horizon == 22")["volatility"].round(0).tolist()[:3]
        [36.0, 56.0, 30.0]

    References:
        Bollerslev, Hood, Huss and Pedersen (2018), Risk everywhere: modeling and managing volatility. Review of
        Financial Studies.

    Args:
        common: Whether it has the panel's means. They need four series.
        calendar: Whether it has the calendar, which needs dated rows for weekdays.
    """

    takes = "returns"
    _result: ClassVar[type[PanelFit]] = PanelFit
    _fitted_type: ClassVar[type[FittedPanel]] = FittedPanel

    common: bool = True
    calendar: bool = True
    _has_realized: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        check_choice("common", self.common, (True, False))
        check_choice("calendar", self.calendar, (True, False))

    @property
    def _needs(self) -> Needs:
        return Needs(self.takes, type(self).__name__, realized=self._has_realized, realized_is_optional=True)

    def _suited_to(self, data: Admitted) -> Self:
        model = super()._suited_to(data)
        if self.common and len(data.series) < _FEWEST_FOR_COMMON:
            why = f"they need {_FEWEST_FOR_COMMON} series, and there are {len(data.series)}"
            warn(f"PanelVolatility dropped its common terms: {why}", EstimationWarning)
            model = model._with(common=False)
        if self.calendar and (why := why_no_calendar(data.index[data.present.any(1)])):
            warn(f"PanelVolatility dropped its calendar terms: {why}", EstimationWarning)
            model = model._with(calendar=False)
        return model

    def _assemble(self) -> Dynamics:
        choice = Choice(self.common, self.calendar, self._has_realized)
        space = space_of([Parameter(name, 0.0) for name in choice.names(list(KNOTS))])
        plan = SearchPlan(1, space.declared_starts, is_shared=True)
        return Dynamics(self, PanelSpecification(self._key, space, choice), plan)

    @property
    def _family(self) -> Family:
        return PanelFamily(self._dynamics)

    def _check_has_recursion(self, call: str) -> None:
        raise TypeError(f"PanelVolatility is a regression for each horizon, so it has no {call}; tv.Pooled has")
