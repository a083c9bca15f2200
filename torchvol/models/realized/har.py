"""Corsi's heterogeneous autoregression of the realized variance, as the variance of the returns."""

import functools
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchvol.base.registry import register
from torchvol.base.series_model import SeriesModel
from torchvol.core import (
    VARIANCE_FLOOR,
    Dynamics,
    Guard,
    Parameter,
    Sample,
    SearchPlan,
    SeriesRecursion,
    Space,
    Uniforms,
    Values,
    least_squares,
    mixture,
    nesting,
    term_sizes,
)
from torchvol.core.mean import solve_normal_equations
from torchvol.core.plan import Remark
from torchvol.engine.linalg import dot
from torchvol.engine.single_pass import Scan, SinglePass
from torchvol.errors import argument, check_choice, check_count

_LONGEST_SPAN = 260
_INTEGRATED = "The persistence has reached 1, so shocks never fade, and far forecasts are not to be trusted"
# A simulated path that would turn negative goes on from this share of the errors' standard deviation.
_LEAST_DRAWN = 1e-3


@register({"har": {}, "log-har": {"log": True}})
@dataclass(frozen=True, repr=False)
class HAR(SeriesModel):
    """The heterogeneous autoregression of the realized variance x, on its means over a day, a week and a month.

    x_t = const + mean1 x_(t-1) + mean5 (the mean of the last 5) + ... + an error of variance `sigma2`.

    Example:
        >>> params = {"const": 0.1, "mean1": 0.4, "mean5": 0.3, "mean22": 0.2, "sigma2": 0.1}
        >>> returns = tv.HAR().simulate(params, 5000, seed=0)
        >>> realized = tv.HAR().simulate(params, 5000, seed=0, what="realized")
        >>> tv.HAR().fit(returns, realized=realized).params.round(2)
           const  mean1  mean5  mean22  sigma2
        0   0.13    0.4   0.32    0.15     0.1

    The likelihood is that of x, and its forecast is the variance of the return. The returns' mean is not among the
    parameters. The lags' coefficients add up to at most 1. `dist`, `ar` and `startup` must keep their defaults.

    References:
        Corsi (2009), A simple approximate long-memory model of realized volatility. Journal of Financial Econometrics.

    Args:
        lags: The spans of the means.
        log: Model ln x, by the means of ln x. The variance is still in levels.
    """

    _nesting: ClassVar = {"log": nesting.SAME}
    _regressors = ("variance_x",)
    _takes_realized = True

    lags: Sequence[int] = (1, 5, 22)
    log: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("log", self.log, (True, False))
        spans: list[Any] = [self.lags] if isinstance(self.lags, numbers.Number | str) else list(self.lags)
        for span in spans:
            check_count("each of lags", span, 1, _LONGEST_SPAN)
        if not spans or len(set(spans)) < len(spans):
            raise ValueError(f"lags must be different spans, such as (1, 5, 22), not {self.lags!r}")
        object.__setattr__(self, "lags", tuple(sorted(map(int, spans))))
        if (self.dist, self.ar, self.startup) != ("normal", 0, "sample"):
            raise ValueError(
                "HAR's likelihood is that of the realized variance alone; leave out dist, ar and startup. "
                f"For a value at risk with heavy tails, use {argument('shocks', 'empirical')}"
            )

    def _assemble(self) -> Dynamics:
        spans = tuple(self.lags)
        space = har_space(spans, self._variance_x_names)
        recursion = self._series_recursion(HARRecursion, space, spans=spans, is_log=self.log)

        def is_integrated(p: Values, summary: Values) -> Tensor:
            return torch.stack([p[f"mean{span}"] for span in spans]).sum(0) > 1 - 1e-9

        remarks = [Remark(_INTEGRATED, is_integrated, is_edge=True)]
        plan = SearchPlan(1, space.declared_starts, remarks=remarks, is_solved=True)
        return Dynamics(self, recursion, plan, recursion, Guard())


def har_space(spans: tuple[int, ...], regressors: tuple[str, ...]) -> Space:
    """Searched about least squares, so the first start is the optimum."""
    names = ["const", *(f"mean{span}" for span in spans), *(f"variance_{name}" for name in regressors)]

    def unit(at: int, p: Values, summary: Values) -> Tensor:
        return summary.har_scale / term_sizes(summary.har_products)[:, at]

    def origin(at: int, p: Values, summary: Values) -> Tensor:
        return summary.har_ols[:, at]

    units, origins = ({name: functools.partial(rule, at) for at, name in enumerate(names)} for rule in (unit, origin))
    parameters = (*(Parameter(name, 0.0, group="terms") for name in names), Parameter("sigma2", 1.0, VARIANCE_FLOOR))
    return Space(parameters, (), {**units, "sigma2": lambda p, summary: summary.har_scale**2}, origins)


@dataclass(frozen=True)
class HARRecursion(SeriesRecursion):
    """v_t = terms · (1, the means of v over each of `spans`, regressors) + a normal error, with v = x or ln x.

    The state's `recent` (B, lags) holds the last v, newest first. The returns' mean is their least-squares one.
    """

    spans: tuple[int, ...]
    is_log: bool

    @property
    def likelihood_of(self) -> str:  # type: ignore[override]
        return "the log of the realized variance" if self.is_log else "the realized variance"

    @property
    def lags(self) -> int:
        return max(self.spans)

    def _modelled(self, realized: Tensor) -> Tensor:
        return realized.log() if self.is_log else realized

    def _design(self, recent: Tensor, row: Values) -> Tensor:
        means = [recent[:, :span].mean(-1, keepdim=True) for span in self.spans]
        return torch.cat([torch.ones_like(means[0]), *means, row.get("variance_x", recent[:, :0])], -1)

    def summarize(self, sample: Sample) -> Values:
        summary = super().summarize(sample)
        windows = sample.windows
        data = sample.rows.realized[..., 0]
        first_rows = windows.start[:, None] + torch.arange(self.lags - 1, -1, -1, device=data.device)
        recent = self._modelled(data[first_rows.clamp(max=len(data) - 1), windows.column[:, None]])
        effective = windows.skip(self.lags)
        single = SinglePass(self._fitted, (self.key, "least squares"))
        fitted = single((recent, effective.length.double()), sample.rows, effective, sample.backend)[0]
        summary.update({f"har_{name}": value for name, value in fitted.items()}, recent=recent)
        return Values(summary, scale=torch.where(fitted.scale == 0, 0.0, summary.scale))

    def _fitted(self, scan: Scan, recent: Tensor, rows: Tensor) -> Values:
        def step(recent: Tensor, row: Values, _: None) -> tuple[Tensor, tuple]:
            value = self._modelled(row.realized)
            terms = torch.cat([value, self._design(recent, row)], -1)
            return _shifted(recent, value), (terms[:, :, None] * terms[:, None], None)

        return self._with_persistence_at_most_one(least_squares(scan(step, recent, None)[1], rows))

    def _with_persistence_at_most_one(self, fitted: Values) -> Values:
        """Restricted least squares, where the coefficients of the lags would add up to more than 1."""
        lags = slice(1, 1 + len(self.spans))
        is_lag = torch.zeros_like(fitted.ols)
        is_lag[:, lags] = 1.0
        direction = solve_normal_equations(fitted.products, is_lag)
        excess = (fitted.ols[:, lags].sum(-1) - 1).clamp(min=0)
        length = excess / direction[:, lags].sum(-1)
        scale = torch.where(fitted.scale > 0, (fitted.scale**2 + excess * length).sqrt(), 0.0)
        return Values(fitted, ols=fitted.ols - length[:, None] * direction, scale=scale)

    def prepare(self, p: Values, summary: Values, sample: Sample | None) -> tuple[Values, Values]:
        c = Values(self.space.grouped(p), coefficients=summary.ols[:, None])
        return Values(past=summary.past, recent=summary.recent), c

    def _stationary_mean(self, c: Values, regressors: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        """(B,) each: the sum of the lags' coefficients, and E v."""
        persistence = c.terms[:, 1 : 1 + len(self.spans)].sum(-1)
        return persistence, torch.where(persistence < 1, (c.terms[:, 0] + regressors) / (1 - persistence), torch.nan)

    def simulation_start(self, p: Values, initial: Tensor | None) -> tuple[Values, Values]:
        c = Values(self.space.grouped(p), coefficients=p.const.new_zeros(len(p.const), 1, len(self.regression.names)))
        level = self._stationary_mean(c)[1]
        recent = torch.where(level.isnan(), p.const, level)[:, None].expand(-1, self.lags)
        return Values(past=recent[:, :0], recent=recent), c

    def long_run(self, p: Values, summary: Values, c: Values) -> tuple[Tensor, Tensor | None]:
        first = 1 + len(self.spans)
        persistence, level = self._stationary_mean(c, dot(c.terms[:, first:], summary.har_products[:, 1, 1 + first :]))
        return persistence, None if self.is_log else level

    def _variance(self, expected: Tensor, spread: Tensor, c: Values) -> Tensor:
        """E x, from the mean and variance of v. In levels, one that is not positive is NaN."""
        if self.is_log:
            return torch.exp(expected + spread / 2)
        return torch.maximum(expected, c.least) if "least" in c else torch.where(expected > 0, expected, torch.nan)

    def predict(self, state: Values, row: Values, c: Values) -> Values:
        expected = dot(c.terms, self._design(state.recent, row))[:, None]
        law = mixture(
            torch.ones_like(expected), self.regime_means(state, row, c), self._variance(expected, c.sigma2, c)
        )
        return Values(law, expected=expected)

    def update(self, state: Values, prediction: Values, row: Values, c: Values, ahead: Values) -> tuple[Values, Values]:
        value = self._modelled(row.realized)
        residual = row.y - prediction.mean
        learnt = Values(
            loglik=self.density.log_density(value - prediction.expected, c.sigma2, c)[:, 0],
            returns_loglik=self.density.log_density(residual, prediction.variance, c),
            residual=residual,
        )
        return Values(state, recent=_shifted(state.recent, value)), learnt

    def is_proper(self, state: Values, c: Values, summary: Values, rows: Tensor, scan: Scan) -> Tensor:
        return torch.ones_like(rows, dtype=torch.bool)

    def expected_shocks(self, state: Values, c: Values, future: Sample) -> Tensor | None:
        impulse = torch.zeros_like(state.recent), torch.ones_like(c.sigma2), torch.zeros_like(c.sigma2)
        return future.scan(self._expect, (state.recent, *impulse), c, key=(self.key, "expect"))[1]

    def _expect(self, carry: tuple[Tensor, ...], row: Values, c: Values) -> tuple[tuple, Tensor]:
        """Carries E v, and beside it v's response to one error, whose squares add up to the forecast's variance."""
        recent, responses, error, spread = carry
        expected = dot(c.terms, self._design(recent, row))[:, None]
        first = 1 + len(self.spans)
        response = error + dot(c.terms[:, 1:first], self._design(responses, Values())[:, 1:])[:, None]
        spread = spread + c.sigma2 * response**2
        following = _shifted(recent, expected), _shifted(responses, response), torch.zeros_like(error), spread
        return following, self._variance(expected, spread, c)

    def project(self, state: Values, c: Values, future: Sample, simulate: Callable[[], Values]) -> Values:
        variance = self.expected_shocks(state, c, future)
        assert variance is not None
        return Values(mean=c.coefficients.sum((1, 2)).repeat(len(variance), 1), variance=variance[..., 0])

    def noise(self, uniforms: Uniforms) -> Values:
        return Values(super().noise(uniforms), u=torch.special.ndtri(uniforms(1)))

    def draw(self, state: Values, row: Values, c: Values) -> tuple[Values, Values]:
        return super().draw(state, row, Values(c, least=_LEAST_DRAWN * c.sigma2.sqrt()))

    def measured(self, prediction: Values, observation: Tensor, row: Values, c: Values) -> Values:
        """x is lognormal. In levels that keeps it positive, with the mean and variance that the model gives it."""
        spread = c.sigma2 if self.is_log else torch.log(1 + c.sigma2 / prediction.variances**2)
        return Values(realized=prediction.variances * torch.exp(spread.sqrt() * row.u - spread / 2))


def _shifted(recent: Tensor, newest: Tensor) -> Tensor:
    return torch.cat([newest, recent[:, :-1]], -1)
