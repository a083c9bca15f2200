"""The base of all one-regime variance equations. A variant supplies its parameters and its equation."""

import functools
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from torch import Tensor

from torchvol.base.series_model import MOST_LAGS, SeriesModel
from torchvol.choices import InMean
from torchvol.core import Dynamics, Guard, Nested, Parameter, Rule, Sample, SearchPlan, Space, Values, nesting, space_of
from torchvol.errors import check_choice, check_count
from torchvol.models.garch.recursion import FORMS, Equation, GARCHRecursion, MeanTerms


@dataclass(frozen=True, kw_only=True, repr=False)
class VolatilityModel(SeriesModel):
    """The base of a GARCH variant of your own: give `variance_parameters` and `recursion`.

    y_t = mean_t + e_t, e_t = √to_variance(h_t) z_t, and h_(t+1) = recursion(e_t, h_t). In the equation's methods, `e`
    and `h` are (B, 1) and each parameter `p.name` is (B, lags), padded with zeros. Column j of the result is what
    today adds to h, j + 1 steps on. It takes `dist`, `mean`, `ar` and `startup` as `GARCH` does.

    Example:
        >>> class AbsoluteARCH(tv.VolatilityModel):
        ...     def variance_parameters(self):
        ...         return [tv.Parameter("level", 0.7, 1e-4, power=1), tv.Parameter("alpha", 0.3, 0, 1)]
        ...
        ...     def recursion(self, e, h, p):
        ...         return (p.level + p.alpha * e.abs()) ** 2
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> AbsoluteARCH().fit(returns).params.round(2)
               mu  level  alpha
        KO   0.11   1.08   0.31
        JPM  0.13   1.23   0.48

    Args:
        ma: Lagged residuals in the mean, `ma1`, `ma2`, ...
        in_mean: "vol", "var" or "log" adds `kappa` times the variance's root, the variance or its log to the mean.
    """

    _nesting: ClassVar = {"ma": nesting.count(0), "in_mean": nesting.absent_if_none}
    _regressors = ("x", "variance_x")
    _guard = Guard()
    _premium_name = "kappa"

    ma: int = 0
    in_mean: InMean | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("ma", self.ma, 0, MOST_LAGS)
        check_choice("in_mean", self.in_mean, (None, *FORMS))
        if self.startup == "unconditional" and not self._derives("expected"):
            raise ValueError(f"startup='unconditional' needs a stationary variance; {type(self).__name__} has none")

    @abstractmethod
    def variance_parameters(self) -> list[Parameter]:
        """The parameters of the recursion, with starts and bounds for data of unit variance.

        Example:
            >>> [parameter.name for parameter in tv.GJR().variance_parameters()]
            ['omega', 'alpha', 'gamma', 'beta']
        """

    @abstractmethod
    def recursion(self, e: Tensor, h: Tensor, p: Values) -> Tensor:
        """The next h, (B, lags), from today's residual `e` and `h`, at the parameters `p`.

        Example:
            >>> p = tv.GARCH().named(torch.tensor([0.0, 0.1, 0.1, 0.8]))
            >>> tv.GARCH().recursion(torch.tensor(2.0), torch.tensor(1.0), p)
            tensor(1.3000)
        """

    def presample(self, s2: Tensor, p: Values) -> Tensor:
        """The recursion before the first observation, at `p`, where e² and h are `s2` and either sign is as likely.

        Example:
            >>> p = tv.GARCH().named(torch.tensor([0.0, 0.1, 0.1, 0.8]))
            >>> tv.GARCH().presample(torch.tensor(2.0), p)
            tensor(1.9000)
        """
        return (self.recursion(s2.sqrt(), s2, p) + self.recursion(-s2.sqrt(), s2, p)) / 2

    def expected(self, h: Tensor, p: Values) -> Tensor:
        """The mean of the recursion over the shock, at `h` and `p`. If it is linear in h, it gives exact forecasts.

        Example:
            >>> p = tv.GARCH().named(torch.tensor([0.0, 0.1, 0.1, 0.8]))
            >>> tv.GARCH().expected(torch.tensor(2.0), p)
            tensor(1.9000)
        """
        raise NotImplementedError

    def to_variance(self, h: Tensor, p: Values) -> Tensor:
        """The variance in the data's units squared, where the recursion's `h` is a transform of it that may need `p`.

        Example:
            >>> p = tv.EGARCH().named(torch.zeros(5))
            >>> tv.EGARCH().to_variance(torch.tensor(0.0), p)
            tensor(1.)
        """
        return h

    def _slope(self, e: Tensor, h: Tensor, p: Values) -> Tensor:
        """The derivative of the recursion in h. This central difference suits an h that is a logarithm."""
        return (self.recursion(e, h + 1e-4, p) - self.recursion(e, h - 1e-4, p)) / 2e-4

    def _derives(self, method: str) -> bool:
        """Whether a method goes with this recursion: a subclass that changes it must not inherit the old one's."""
        owners = [vars(owner) for owner in type(self).__mro__]
        nearest = next(owner for owner in owners if "recursion" in owner or method in owner)
        return method in nearest and nearest[method] is not getattr(VolatilityModel, method)

    def _exact_variances(self, recursion: GARCHRecursion, state: Values, c: Values, future: Sample) -> Tensor | None:
        return recursion.run_ahead(self.expected, state.pending, c, future) if recursion.equation.is_linear else None

    def _equation(self) -> Equation:
        return Equation(
            {parameter.group for parameter in self.variance_parameters()},
            self.recursion,
            self.presample,
            self.to_variance,
            self.expected if self._derives("expected") else None,
            self._slope if self._derives("_slope") else functools.partial(VolatilityModel._slope, self),
            self._exact_variances,
            self._burn_in > 0,
            type(self).to_variance is VolatilityModel.to_variance,
        )

    def _variance_space(self) -> Space:
        return space_of(self.variance_parameters())

    def _h_unit(self, p: Values, summary: Values) -> Tensor:
        """(B,) the typical size of h."""
        return summary.scale**2

    def _plan(self, recursion: GARCHRecursion) -> SearchPlan:
        return SearchPlan(recursion.space.declared_count, recursion.space.declared_starts)

    def _recursion(self) -> GARCHRecursion:
        """A variant with a step of its own gives that here."""
        return self._recursion_of(GARCHRecursion)

    def _recursion_of(self, kind: type[GARCHRecursion], **options: Any) -> GARCHRecursion:
        mean_terms = MeanTerms(self.ma, self.in_mean, self._premium_name)
        space = around_variance(self, mean_terms.space + self._variance_space(), self._h_unit)
        has_regressors = bool(self._variance_x_names)
        return self._series_recursion(
            kind, space, equation=self._equation(), has_regressors=has_regressors, mean_terms=mean_terms, **options
        )

    def _assemble(self) -> Dynamics:
        recursion = self._recursion()
        plan = self._plan(recursion)
        if self.ma or self.in_mean:
            plan = replace(plan, nested=[*plan.nested, Nested(self._with(ma=0, in_mean=None))])
        guard = self._guard._replace(premium=recursion.mean_terms.premium) if self.in_mean else self._guard
        return Dynamics(self, recursion, plan, recursion, guard)


def around_variance(model: SeriesModel, variance: Space, h_unit: Rule) -> Space:
    """A one-regime model's whole space: the mean, the variance and its regressors, and the density."""

    def unit(at: int, p: Values, summary: Values) -> Tensor:
        return h_unit(p, summary) / summary.variance_x_size[:, at]

    units = {f"variance_{name}": functools.partial(unit, at) for at, name in enumerate(model._variance_x_names)}
    regressors = space_of([Parameter(name, 0.0, group="variance_x") for name in units], **units)
    return model._regression.space + variance + regressors + space_of(model.density.parameters)
