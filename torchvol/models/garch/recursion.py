"""The recursion of every one-regime variance equation, and what it feeds back into the mean."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvol.core import (
    VARIANCE_FLOOR,
    Parameter,
    Sample,
    SeriesRecursion,
    Space,
    Substitution,
    Values,
    mean_square,
    space_of,
)
from torchvol.engine.linalg import dot

# Each form of the variance, with the power of the data's scale that its coefficient has.
FORMS: dict[str, tuple[Callable[[Tensor], Tensor], int]] = {
    "vol": (torch.sqrt, 0),
    "var": (torch.clone, -1),
    "log": (torch.log, 1),
}
_MOST_PARTIAL = 0.9999

OfH = Callable[[Tensor, Values], Tensor]
OfShock = Callable[[Tensor, Tensor, Values], Tensor]
# Of an h that is a logarithm, for a slope by differences.
_NUDGE = 1e-2
_LARGEST_ASINH = 50.0
_BISECTIONS = 90


@dataclass(frozen=True)
class MeanTerms:
    """Adds Σ ma_i e_(t-i) + kappa g(h_t) to the mean. The state's `shocks` (B, ma) hold the last e, newest first."""

    ma: int = 0
    in_mean: str | None = None
    premium_name: str = "kappa"

    @property
    def space(self) -> Space:
        """The search is in partial autocorrelations, which keeps the moving average invertible."""
        bounds = (-_MOST_PARTIAL, _MOST_PARTIAL)
        everywhere = (-torch.inf, torch.inf) if self.ma > 1 else (-1.0, 1.0)
        lags = [Parameter(f"ma{lag + 1}", 0.0, *bounds, group="ma", domain=everywhere) for lag in range(self.ma)]
        premium = (
            [Parameter(self.premium_name, 0.0, power=FORMS[self.in_mean][1], group="kappa")] if self.in_mean else []
        )
        constraints = [Substitution(_from_partial, _to_partial)] if self.ma > 1 else []
        return space_of([*lags, *premium], *constraints)

    def simulation_start(self, like: Tensor) -> Values:
        return Values(shocks=like.new_zeros(len(like), self.ma)) if self.ma else Values()

    def moving_average(self, state: Values, c: Values) -> Tensor | float:
        """(B, 1): the moving average."""
        return dot(c.ma, state.shocks)[:, None] if self.ma else 0.0

    def premium(self, variance: Tensor, c: Values) -> Tensor:
        """(B, 1): kappa g(h)."""
        return c.kappa * FORMS[self.in_mean][0](variance) if self.in_mean else torch.zeros_like(variance)

    def premium_of_units(self, scale: Tensor, c: Values) -> Tensor:
        """(B, 1): the part of kappa ln h that is only the data's units, and that `mu` takes up.

        The units are the power of ten nearest the scale, so this is 0 for daily returns in percent.
        """
        digits = (scale.log() / math.log(10) + 0.5).floor()
        return c.kappa * (2 * math.log(10) * digits)[:, None]

    def after_shock(self, state: Values, e: Tensor) -> Values:
        return Values(shocks=torch.cat([e, state.shocks[:, :-1]], -1)) if self.ma else Values()


def _from_partial(g: Values) -> dict[str, Tensor]:
    """Durbin and Levinson's recursion."""
    coefficients = g.ma[:, :1]
    for partial in g.ma[:, 1:, None].unbind(1):
        coefficients = torch.cat([coefficients + partial * coefficients.flip(-1), partial], -1)
    return {"ma": coefficients}


def _to_partial(g: Values) -> dict[str, Tensor]:
    coefficients = g.ma
    partials = list[Tensor]()
    while coefficients.shape[1]:
        last = coefficients[:, -1:].clamp(-_MOST_PARTIAL, _MOST_PARTIAL)
        earlier = coefficients[:, :-1]
        coefficients = (earlier - last * earlier.flip(-1)) / (1 - last**2)
        partials = [last, *partials]
    return {"ma": torch.cat(partials, -1)}


@dataclass(frozen=True)
class Equation:
    """The functions of a `VolatilityModel`, which says what they mean.

    Attributes:
        groups: Of its parameters, which are padded to one number of lags.
        slope: The derivative of `step` in h.
        exact: From (recursion, state, c, future), the (steps, B, 1) variances ahead, or None to simulate them.
        reverts: Whether it has a level to start a simulation from.
        is_linear, is_log: Whether h is the variance itself, or its logarithm.
    """

    groups: Collection[str]
    step: OfShock
    presample: OfH
    to_variance: OfH
    expected: OfH | None
    slope: OfShock
    exact: Callable[["GARCHRecursion", Values, Values, Sample], Tensor | None]
    reverts: bool
    is_linear: bool
    is_log: bool = False


@dataclass(frozen=True)
class GARCHRecursion(SeriesRecursion):
    """y_t = mean_t + e_t, e_t = √(to_variance(h_t) L_t) z_t, and h_(t+1) = step(e_t, h_t).

    Column j of a step's result is what today adds to h, j + 1 rows on. The state `pending` holds the sums so far,
    so an equation with many lags reads just like one with a single lag.
    """

    equation: Equation
    has_regressors: bool
    mean_terms: MeanTerms = field(default=MeanTerms(), kw_only=True)

    @property
    def has_simple_setup(self) -> bool:
        return not self.mean_terms.ma or self.startup != "sample"

    @property
    def mean_parameters(self) -> int:
        return super().mean_parameters + self.mean_terms.ma

    def summarize(self, sample: Sample) -> Values:
        summary = super().summarize(sample)
        if self.has_regressors:
            _, (sums, squares) = sample.scan(_squared_regressors, None, None, key=_squared_regressors, total=True)
            summary["variance_x_size"] = torch.where(squares > 0, squares / sample.windows.length[:, None], 1.0).sqrt()
            summary["variance_x_mean"] = sums / sample.windows.length[:, None].clamp(min=1)
        return summary

    def constants(self, p: Values, like: Tensor) -> Values:
        c = self.space.grouped(p)
        c["coefficients"] = self.regression.coefficients(c, like)
        groups = self.equation.groups
        lags = max((c[group].shape[1] for group in groups), default=1)
        c.update({group: pad(c[group], (0, lags - c[group].shape[1])) for group in groups if c[group].shape[1] < lags})
        return Values(c | self.density.constants(c))

    def prepare(self, p: Values, summary: Values, sample: Sample | None) -> tuple[Values, Values]:
        c = self.constants(p, summary.scale)
        state = Values(self.mean_terms.simulation_start(summary.scale), past=summary.past)
        if self.startup == "unconditional":
            return Values(
                state, pending=self.steady_pending(self.stationary_terms(c)), counted=torch.zeros_like(summary.scale)
            ), c
        s2 = self.presample_square(state, c, summary, sample)
        return Values(state, pending=self.steady_pending(self.first_terms(s2, c, summary, sample))), c

    def presample_square(self, state: Values, c: Values, summary: Values, sample: Sample | None) -> Tensor:
        """(B, 1): s². With a moving average it takes a pass over the data."""
        coefficients = c.coefficients
        if self.mean_terms.in_mean == "log" and self.regression.intercept:
            of_units = self.mean_terms.premium_of_units(summary.scale, c)
            coefficients = coefficients + pad(of_units, (0, coefficients.shape[-1] - 1))[:, None]
        if not self.mean_terms.ma or self.startup != "sample":
            return self.presample_variance(coefficients[:, 0], summary)
        assert sample is not None
        effective = sample.over(sample.windows.skip(self.lags))
        of_mean = Values(coefficients=coefficients, ma=c.ma)
        _, squares = effective.scan(self._square_without_premium, state, of_mean, key=(self.key, "s2"), total=True)
        return squares / effective.windows.length[:, None].clamp(min=1)

    def _square_without_premium(self, state: Values, row: Values, c: Values) -> tuple[Values, Tensor]:
        e = self.observed(state, row) - self.regime_means(state, row, c) - self.mean_terms.moving_average(state, c)
        return Values(self.mean_terms.after_shock(state, e), past=self.regression.shifted(state.past, row.y)), e**2

    def targeted_omega(self, p: Values, summary: Values) -> Tensor:
        """(B,) the intercept at which the stationary variance is the mean squared residual."""
        c = self.constants(Values(p, omega=torch.zeros_like(p.omega)), summary.scale)
        reversion = (1 - self._linear_law(c)[0][:, 0]).clamp(min=VARIANCE_FLOOR)
        return reversion * mean_square(summary.products, c.coefficients[:, 0])

    def constants_at(self, p: Values, summary: Values) -> Values:
        return self.constants(p, summary.scale)

    @property
    def leads(self) -> list[int]:
        space = self.space
        groups = self.equation.groups
        return [space.members(p.group).index(p.name) if p.group in groups else 0 for p in space.parameters]

    def first_state(self, states: Sequence[Values]) -> Values:
        return Values(states[0], pending=torch.stack([state.pending[:, at] for at, state in enumerate(states)], -1))

    def first_terms(self, s2: Tensor, c: Values, summary: Values, sample: Sample | None) -> Tensor:
        return self.equation.presample(s2, c)

    def _linear_law(self, c: Values) -> tuple[Tensor, Tensor]:
        """(B, 1) each: the persistence of E h, and its stationary level, or NaN where the equation has none."""
        zero = c.coefficients.new_zeros(len(c.coefficients), 1)
        expected = self.equation.expected
        if expected is None:
            return zero + torch.nan, zero + torch.nan
        intercept = expected(zero, c).sum(-1, keepdim=True)
        persistence = (expected(zero + 1, c) - expected(zero, c)).sum(-1, keepdim=True)
        return persistence, torch.where(persistence < 1, intercept / (1 - persistence), torch.nan)

    def stationary_terms(self, c: Values) -> Tensor:
        """(B, lags): what a row adds to h at its stationary level, or NaN."""
        h = self._linear_law(c)[1]
        return self.equation.expected(h, c) if self.equation.expected else h

    def long_run(self, p: Values, summary: Values, c: Values) -> tuple[Tensor, Tensor | None]:
        persistence, h = self._linear_law(c)
        if self.has_regressors:
            h = h + dot(c.variance_x, summary.variance_x_mean)[:, None] / (1 - persistence)
        return persistence[:, 0], h[:, 0] if self.equation.is_linear and self.equation.expected else None

    def simulation_start(self, p: Values, initial: Tensor | None) -> tuple[Values, Values]:
        like = next(iter(p.values()), torch.ones(1, dtype=torch.float64, device="cpu"))
        c = self.constants(p, like)
        # With no stationary level to start from, start from the intercept's.
        tiny = self.equation.presample(torch.full_like(like, 1e-30)[:, None], c).sum(-1, keepdim=True)
        s2 = self.equation.to_variance(tiny, c) if self.equation.reverts else torch.ones_like(tiny)
        stationary = self.stationary_terms(c)
        terms = torch.where(stationary.isfinite(), stationary, self.equation.presample(s2, c))
        state = Values(
            self.mean_terms.simulation_start(like),
            past=self.initial_past(c.coefficients[:, 0], initial),
            pending=self.steady_pending(terms),
        )
        return Values(state, counted=torch.ones_like(like)) if self.startup == "unconditional" else state, c

    def at_variance(self, state: Values, row: Values, c: Values, variance: Tensor) -> Values:
        """The variance rises with h, so bisection finds it, here on the scale of asinh h."""
        high = torch.full_like(state.pending[:, :1], _LARGEST_ASINH)
        # Only an h that is a logarithm can be negative.
        low = torch.where(self.equation.to_variance(torch.zeros_like(high), c) > 0, -high, 0.0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            state = Values(state, pending=torch.cat([middle.sinh(), state.pending[:, 1:]], -1))
            is_above = (self.predict(state, row, c).variance > variance)[:, None]
            high = torch.where(is_above, middle, high)
            low = torch.where(is_above, low, middle)
        return state

    def current_h(self, pending: Tensor, row: Values, c: Values) -> Tensor:
        h = pending[:, :1]
        return h + dot(c.variance_x, row.variance_x)[:, None] if self.has_regressors else h

    def predict(self, state: Values, row: Values, c: Values) -> Values:
        h = self.current_h(state.pending, row, c)
        variances = self.equation.to_variance(h, c) * self.level.factor(state.past, c)
        premium = self.mean_terms.premium(variances, c)
        means = self.regime_means(state, row, c) + self.mean_terms.moving_average(state, c) + premium
        return Values(
            weights=torch.ones_like(h),
            means=means,
            variances=variances,
            mean=means[:, 0],
            variance=variances[:, 0],
            h=h,
            premium=premium,
        )

    def driving_shock(self, e: Tensor, state: Values, row: Values, c: Values) -> Tensor:
        return e

    def next_pending(self, pending: Tensor, h: Tensor, terms: Callable[[Tensor], Tensor]) -> Tensor:
        """What is pending after a row that adds `terms(h)`."""
        return pad(pending[:, 1:], (0, 1)) + terms(h)

    def steady_pending(self, terms: Tensor) -> Tensor:
        """What is pending after an endless past in which every step gave the same terms."""
        return terms.flip(-1).cumsum(-1).flip(-1)

    def slopes(self, state: Values, seen: Values, c: Values) -> Tensor:
        """(B, lags): the equation's slope at a filtered row. An in-mean term lets h move the shock as well."""
        e = self.driving_shock(seen.residual[:, None], state, seen, c)
        slope = self.equation.slope(e, seen.h, c)
        if not self.mean_terms.in_mean:
            return slope
        move = self.mean_terms.premium(self.equation.to_variance(seen.h + _NUDGE, c), c) - seen.premium
        return slope + (self.equation.step(e - move, seen.h, c) - self.equation.step(e, seen.h, c)) / _NUDGE

    def update(self, state: Values, prediction: Values, row: Values, c: Values, ahead: Values) -> tuple[Values, Values]:
        e = self.observed(state, row) - prediction.means
        if self.equation.is_log:
            # The equation has this exponential too, so a kernel needs no other.
            z = e * torch.exp(-0.5 * prediction.h)
            level = self.level.factor(state.past, c)
            loglik = (self.density.log_density(z, level, c) - 0.5 * prediction.h)[:, 0]
        else:
            loglik = self.density.log_density(e, prediction.variances, c)[:, 0]
        shock = self.driving_shock(e, state, row, c)
        pending = self.next_pending(state.pending, prediction.h, lambda h: self.equation.step(shock, h, ahead))
        following = Values(
            self.mean_terms.after_shock(state, e), past=self.regression.shifted(state.past, row.y), pending=pending
        )
        if self.startup == "unconditional":
            following["counted"] = torch.ones_like(loglik)
            loglik = loglik * state.counted
        return following, Values(loglik=loglik, residual=e[:, 0])

    def expected_shocks(self, state: Values, c: Values, future: Sample) -> Tensor | None:
        return self.equation.exact(self, state, c, future) if self.equation.expected else None

    def path_terms(self, drawn: Values) -> Values:
        return Values(super().path_terms(drawn), premium=drawn.premium)

    def moments(self, state: Values, c: Values, shocks: Tensor, future: Sample) -> Values:
        moving_average = (state.shocks, c.ma) if self.mean_terms.ma else None
        return self.regression.project(
            state.past, c.coefficients, *self.regime_law(state, c), shocks, future, moving_average
        )

    def project(self, state: Values, c: Values, future: Sample, simulate: Callable[[], Values]) -> Values:
        """An in-mean term adds its own spread, which is simulated. So is its mean, unless it is linear in h."""
        if not self.mean_terms.in_mean or future.windows.steps == 1:
            return super().project(state, c, future, simulate)
        paths = simulate()
        exact = self.expected_shocks(state, c, future)
        shocks = paths.shocks if exact is None else exact
        premium = c.kappa * shocks if self.mean_terms.in_mean == "var" else paths.premium
        linear = self.moments(state, c, shocks, replace(future, rows=Values(future.rows, drift=premium[..., 0])))
        spread = paths.square - paths.mean**2 - self.moments(state, c, paths.shocks, future).variance
        return Values(linear, variance=linear.variance + spread)

    def run_ahead(self, terms: OfH, pending: Tensor, c: Values, future: Sample) -> Tensor:
        """(steps, B, 1) values of h, when `terms(h, c)` takes the recursion's place."""

        def step(pending: Tensor, row: Values, c: Values) -> tuple[Tensor, Tensor]:
            h = self.current_h(pending, row, c)
            return self.next_pending(pending, h, lambda h: terms(h, c)), h

        return future.scan(step, pending, c, key=(self.key, terms.__name__))[1]


@dataclass(frozen=True)
class ComponentsRecursion(GARCHRecursion):
    """`pending` is the next h itself and then its slow component. The equation maps one such pair to the next."""

    def next_pending(self, pending: Tensor, h: Tensor, terms: Callable[[Tensor], Tensor]) -> Tensor:
        return terms(torch.cat([h, pending[:, 1:]], -1))

    def steady_pending(self, terms: Tensor) -> Tensor:
        return terms

    def first_state(self, states: Sequence[Values]) -> Values:
        return states[0]


def _squared_regressors(carry: None, row: Values, constants: None) -> tuple[None, tuple[Tensor, Tensor]]:
    return None, (row.variance_x, row.variance_x**2)
