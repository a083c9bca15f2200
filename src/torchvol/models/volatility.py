"""The base of all one-regime variance recursions. A variant supplies its parameters and its equation."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvol.engine.linalg import dot
from torchvol.models.contract import Sample
from torchvol.models.parameters import Parameter, Values, grouped
from torchvol.models.univariate import UnivariateDynamics


@dataclass(frozen=True, kw_only=True, repr=False)
class VolatilityDynamics(UnivariateDynamics):
    """y_t = mean_t + e_t, e_t = √to_variance(h_t) z_t, and h_(t+1) = recursion(e_t, h_t).

    In the four equation methods, `e` and `h` are (B, 1) and each parameter `p.name` is (B, lags), padded
    with zeros. Column j of the result is what today adds to h, j + 1 steps on. The state `pending`
    holds the sums so far, so a model with many lags reads just like one with a single lag.

    Options:
        dist: "normal", "t", "skewt" or "ged".
        mean: "constant" or "zero".
        ar: Lags of y in the mean.
        startup: "sample", "backcast" or "unconditional": what comes before the first observation.
    """

    takes_variance_regressors = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.startup == "unconditional" and not self._has_expectation:
            raise ValueError(f"startup='unconditional' needs a stationary variance; {type(self).__name__} has none")

    @abstractmethod
    def variance_parameters(self) -> list[Parameter]:
        """The parameters of the recursion."""

    @abstractmethod
    def recursion(self, e: Tensor, h: Tensor, p: Values) -> Tensor:
        """The next h from today's residual and h."""

    def presample(self, s2: Tensor, p: Values) -> Tensor:
        """The recursion before the first observation, where e² = s² and either sign is as likely."""
        return (self.recursion(s2.sqrt(), s2, p) + self.recursion(-s2.sqrt(), s2, p)) / 2

    def expected(self, h: Tensor, p: Values) -> Tensor:
        """The mean of the recursion over the shock, if that is linear in h. It gives exact forecasts."""
        raise NotImplementedError

    def to_variance(self, h: Tensor, p: Values) -> Tensor:
        """The variance, where the recursion is in some transform of it."""
        return h

    def slope(self, e: Tensor, h: Tensor, p: Values) -> Tensor:
        """The derivative of the recursion in h. This central difference suits an h that is a logarithm."""
        return (self.recursion(e, h + 1e-4, p) - self.recursion(e, h - 1e-4, p)) / 2e-4

    def _derives(self, method: str) -> bool:
        """Whether a method goes with this recursion: a subclass that changes it must not inherit the old one's."""
        owners = [vars(owner) for owner in type(self).__mro__]
        nearest = next(owner for owner in owners if "recursion" in owner or method in owner)
        return method in nearest and nearest[method] is not getattr(VolatilityDynamics, method)

    @property
    def _has_expectation(self) -> bool:
        return self._derives("expected")

    def slopes(self, state: Values, seen: Values, c: Values) -> Tensor:
        """(B, lags): `slope` at a filtered row."""
        slope = type(self).slope if self._derives("slope") else VolatilityDynamics.slope
        return slope(self, self.driving_shock(seen.residual[:, None], state, c), seen.h, c)

    def declare(self) -> list[Parameter]:
        regressors = [Parameter(f"variance_{name}", 0.0, group="variance_x") for name in self.variance_x_names]
        return [
            *self.regression.parameters,
            *self.variance_parameters(),
            *regressors,
            *self.density.parameters,
        ]

    def summarize(self, sample: Sample) -> Values:
        summary = super().summarize(sample)
        if self.variance_x_names:
            _, squares = sample.scan(_squared_regressors, None, None, key=_squared_regressors, total=True)
            summary["variance_x_size"] = torch.where(squares > 0, squares / sample.windows.length[:, None], 1.0).sqrt()
        return summary

    def h_unit(self, values: Values, summary: Values) -> Tensor:
        """(B,) the typical size of h."""
        return summary.scale**2

    def scales(self, values: Values, summary: Values) -> Values:
        units = super().scales(values, summary)
        for index, name in enumerate(self.variance_x_names):
            units[f"variance_{name}"] = self.h_unit(values, summary) / summary.variance_x_size[:, index]
        return units

    def constants(self, p: Values, like: Tensor) -> Values:
        c = grouped(self.parameters, p)
        c["coefficients"] = self.regression.coefficients(c, like)
        groups = {parameter.group for parameter in self.variance_parameters()}
        lags = max((c[group].shape[1] for group in groups), default=1)
        c.update({group: pad(c[group], (0, lags - c[group].shape[1])) for group in groups})
        return Values(c | self.density.constants(c))

    def prepare(self, p: Values, summary: Values, sample: Sample | None) -> tuple[Values, Values]:
        c = self.constants(p, summary.scale)
        if self.startup == "unconditional":
            pending = _due(self.expected(self.stationary_h(c), c))
            return Values(past=summary.past, pending=pending, counted=torch.zeros_like(summary.scale)), c
        s2 = self.presample_variance(c.coefficients[:, 0], summary)
        return Values(past=summary.past, pending=_due(self.first_terms(s2, c, summary, sample))), c

    def first_terms(self, s2: Tensor, c: Values, summary: Values, sample: Sample | None) -> Tensor:
        return self.presample(s2, c)

    def stationary_h(self, c: Values) -> Tensor:
        """(B, 1), or NaN where the recursion does not revert."""
        zero = c.coefficients.new_zeros(len(c.coefficients), 1)
        intercept = self.expected(zero, c).sum(-1, keepdim=True)
        persistence = (self.expected(zero + 1, c) - self.expected(zero, c)).sum(-1, keepdim=True)
        return torch.where(persistence < 1, intercept / (1 - persistence), torch.nan)

    def at_rest(self, p: Values, initial: Tensor | None) -> tuple[Values, Values]:
        like = next(iter(p.values()), torch.ones(1, dtype=torch.float64, device="cpu"))
        c = self.constants(p, like)
        # With no stationary level to start from, start from the intercept's.
        tiny = self.presample(torch.full_like(like, 1e-30)[:, None], c).sum(-1, keepdim=True)
        s2 = self.to_variance(tiny, c) if self.burn_in else torch.ones_like(tiny)
        terms = self.presample(s2, c)
        if self._has_expectation:
            h = self.stationary_h(c)
            terms = torch.where(h.isfinite(), self.expected(h, c), terms)
        state = Values(past=self.resting_past(c.coefficients[:, 0], initial), pending=_due(terms))
        return Values(state, counted=torch.ones_like(like)) if self.startup == "unconditional" else state, c

    def current_h(self, pending: Tensor, row: Values, c: Values) -> Tensor:
        h = pending[:, :1]
        return h + dot(c.variance_x, row.variance_x)[:, None] if self.variance_x_names else h

    def predict(self, state: Values, row: Values, c: Values) -> Values:
        h = self.current_h(state.pending, row, c)
        means = self.regime_means(state, row, c)
        variances = self.conditional_variance(h, state, c)
        return Values(
            weights=torch.ones_like(h),
            means=means,
            variances=variances,
            mean=means[:, 0],
            variance=variances[:, 0],
            h=h,
        )

    def conditional_variance(self, h: Tensor, state: Values, c: Values) -> Tensor:
        return self.to_variance(h, c)

    def driving_shock(self, e: Tensor, state: Values, c: Values) -> Tensor:
        return e

    def update(self, state: Values, prediction: Values, row: Values, c: Values) -> tuple[Values, Values]:
        e = self.observed(state, row) - prediction.means
        loglik = self.density.log_density(e, prediction.variances, c)[:, 0]
        pending = _advanced(state.pending, self.recursion(self.driving_shock(e, state, c), prediction.h, c))
        following = Values(past=self.regression.shifted(state.past, row.y), pending=pending)
        if self.startup == "unconditional":
            loglik, following["counted"] = loglik * state.counted, torch.ones_like(loglik)
        return following, Values(loglik=loglik, residual=e[:, 0])

    def expected_shocks(self, state: Values, c: Values, future: Sample) -> Tensor | None:
        return self.exact_variances(state, c, future) if self._has_expectation else None

    def exact_variances(self, state: Values, c: Values, future: Sample) -> Tensor | None:
        is_linear = type(self).to_variance is VolatilityDynamics.to_variance
        return self.run_ahead(self.expected, state.pending, c, future) if is_linear else None

    def run_ahead(
        self, terms: Callable[[Tensor, Values], Tensor], pending: Tensor, c: Values, future: Sample
    ) -> Tensor:
        """(steps, B, 1) values of h, when `terms(h, c)` takes the recursion's place."""

        def step(pending: Tensor, row: Values, c: Values) -> tuple[Tensor, Tensor]:
            h = self.current_h(pending, row, c)
            return _advanced(pending, terms(h, c)), h

        return future.scan(step, pending, c, key=(self.key, terms.__name__))[1]


def _advanced(pending: Tensor, terms: Tensor) -> Tensor:
    return pad(pending[:, 1:], (0, 1)) + terms


def _due(terms: Tensor) -> Tensor:
    """What is pending after an endless past in which every step gave the same terms."""
    return terms.flip(-1).cumsum(-1).flip(-1)


def _squared_regressors(carry: None, row: Values, constants: None) -> tuple[None, Tensor]:
    return None, row.variance_x**2
