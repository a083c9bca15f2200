"""What all recursions of a single series share: each observation is drawn from a mixture of scaled shocks.

The value at risk and the expected shortfall of such a mixture are exact.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvol.core.contract import Recursion, Sample, Uniforms
from torchvol.core.densities import DENSITIES, Density
from torchvol.core.densities.base import solve_quantile
from torchvol.core.mean import Regression, mean_square
from torchvol.core.parameters import Values
from torchvol.core.space import Space
from torchvol.data.staleness import MANY_ZEROS
from torchvol.engine.fused import run_fused
from torchvol.engine.linalg import dot
from torchvol.engine.single_pass import Scan

# A conditional variance this far below the sample's has collapsed onto repeated values.
_COLLAPSED = 1e-6
# So has a regime this much calmer than the sample that explains only this many rows.
_SPIKE_VARIANCE = 0.01
_SPIKE_ROWS = 12


def is_upper(level: float) -> bool:
    """Whether a level asks about the upper tail. It is also what a confidence level, given by mistake, looks like."""
    return level >= 0.9


def mixture_tail(
    dist: str, c: Values, weights: Tensor, means: Tensor, variances: Tensor, level: float, backend: str
) -> tuple[Tensor, Tensor]:
    """The (B,) quantile at `level` of a mixture with (B, components) parts, and the mean beyond it.

    Beyond is below, or for an upper level, above. A variance that is not positive gives NaN.
    """
    law = DENSITIES[dist]
    spread = variances.sqrt()
    levels = torch.full_like(weights[:, :1], level)
    quantile = means + spread * law.quantile(levels, c, backend)

    def cdf(x: Tensor) -> Tensor:
        return (weights * law.cdf((x - means) / spread, c, backend)).sum(-1, keepdim=True)

    def density(x: Tensor) -> Tensor:
        return (weights * law.pdf((x - means) / spread, c) / spread).sum(-1, keepdim=True)

    if weights.shape[1] == 1:
        below = level * means + spread * law.mean_below((quantile - means) / spread, c, backend)
    else:
        # The mixture's quantile lies between those of its components.
        quantile = solve_quantile(cdf, density, levels, *quantile.aminmax(dim=-1, keepdim=True))
        z = (quantile - means) / spread
        below = weights * (means * law.cdf(z, c, backend) + spread * law.mean_below(z, c, backend))
    if is_upper(level):
        return quantile[:, 0], (weights * means - below).sum(-1) / (1 - level)
    return quantile[:, 0], below.sum(-1) / level


def pick(weights: Tensor, uniform: Tensor) -> Tensor:
    """A one-hot draw from (B, n) weights of any total, given (B, 1) uniforms."""
    reached = weights.cumsum(-1)
    beyond = (uniform * reached[:, -1:] > reached[:, :-1]).to(weights.dtype)
    return pad(beyond, (1, 0), value=1.0) - pad(beyond, (0, 1))


def mixture(weights: Tensor, means: Tensor, variances: Tensor) -> Values:
    """A prediction from its (B, components) parts. The variance includes the spread of the means."""
    means = means.expand_as(weights)
    mean = dot(weights, means)
    variance = dot(weights, variances + (means - mean[:, None]) ** 2)
    return Values(weights=weights, means=means, variances=variances, mean=mean, variance=variance)


class Level:
    """How the data's own level scales the variance. For returns it does not; `RateLevel` is for short rates."""

    has_effect = False
    space = Space()

    def factor(self, past: Tensor, c: Values) -> Tensor:
        """(B, 1): L for the row after `past`."""
        return past.new_ones(len(past), 1)

    def typical(self, p: Values, summary: Values) -> Tensor:
        """(B,): L at the window's usual level."""
        return torch.ones_like(summary.scale)

    def summarize(self, sample: Sample) -> Values:
        return Values()

    def possible(self, y: Tensor) -> Tensor:
        """A simulated datum, brought into the range that the model can go on from."""
        return y

    def initial_value(self, coefficients: Tensor, initial: Tensor | None) -> Tensor:
        """(B,) the datum from which to simulate, given the mean's (B, terms) coefficients."""
        return coefficients.new_zeros(len(coefficients)) if initial is None else initial


@dataclass(frozen=True)
class SeriesRecursion(Recursion):
    """The state holds `past`, the data that the mean regresses on, and `predict` gives a `mixture`."""

    regression: Regression
    density: Density
    level: Level
    startup: str

    @property
    def lags(self) -> int:
        return self.regression.lags

    def summarize(self, sample: Sample) -> Values:
        summary = self.regression.summarize(sample, backcast=self.startup == "backcast")
        return Values(summary | self.level.summarize(sample))

    def presample_variance(self, coefficients: Tensor, summary: Values) -> Tensor:
        """(B, 1): s², which stands in for e² and h before the first observation."""
        fixed = self.startup == "backcast"
        return (summary.backcast if fixed else mean_square(summary.products, coefficients))[:, None]

    def regime_means(self, state: Values, row: Values, c: Values) -> Tensor:
        return dot(c.coefficients, self.regression.design(state.past, row)[:, None])

    def observed(self, state: Values, row: Values) -> Tensor:
        """(B, 1): the return, or the change in the rate."""
        return self.regression.observation(state.past, row.y)[:, None]

    def initial_past(self, coefficients: Tensor, initial: Tensor | None) -> Tensor:
        return self.level.initial_value(coefficients, initial)[:, None].expand(-1, self.lags)

    @abstractmethod
    def simulation_start(self, p: Values, initial: Tensor | None) -> tuple[Values, Values]:
        """As `prepare` with no data: a typical state from which to simulate."""

    def at_variance(self, state: Values, row: Values, c: Values, variance: Tensor) -> Values:
        """A typical state, moved so that it predicts this (B,) variance. Hidden regimes or levels stay as they are."""
        return state

    def constants_at(self, p: Values, summary: Values) -> Values:
        """The constants alone, for one row's parameters."""
        return self.prepare(p, summary, None)[1]

    @property
    def mean_parameters(self) -> int:
        """How many of the first parameters the start-up's s² depends on."""
        return len(self.regression.names)

    @property
    def leads(self) -> list[int]:
        """For each parameter, how many rows beyond the next its part of `update` takes effect."""
        return [0] * len(self.space)

    def first_state(self, states: Sequence[Values]) -> Values:
        """From those that `prepare` gives for the parameters of the first rows, one more than the longest lead."""
        return states[0]

    def components(self, state: Values, row: Values, c: Values) -> Values:
        """The prediction as a `mixture` of the model's density, for exact quantiles."""
        return self.predict(state, row, c)

    def tail(self, state: Values, row: Values, c: Values, level: float, backend: str) -> tuple[Tensor, Tensor]:
        parts = self.components(state, row, c)
        return mixture_tail(self.density.name, c, parts.weights, parts.means, parts.variances, level, backend)

    def noise(self, uniforms: Uniforms) -> Values:
        return Values(noise=self.density.noise(uniforms), choice=uniforms(1))

    def draw(self, state: Values, row: Values, c: Values) -> tuple[Values, Values]:
        """Drawing from each prediction in turn gives the model's joint law, so the filter is the simulator."""
        prediction = self.predict(state, row, c)
        if "z" in row:
            observation = prediction.mean + prediction.variance.sqrt() * row.z
        else:
            draws = prediction.means + prediction.variances.sqrt() * self.density.shock(row.noise, c)
            observation = dot(pick(prediction.weights, row.choice), draws)
        y = self.level.possible(self.regression.datum(state.past, observation))
        observation = self.regression.observation(state.past, y)
        seen = Values(self.measured(prediction, observation, row, c), y=y)
        state, learnt = self.update(state, prediction, Values(row | seen), c, c)
        of_regimes = {name: learnt[name] for name in ("filtered", "transition") if name in learnt}
        return state, Values(prediction | seen | of_regimes, observation=observation)

    def measured(self, prediction: Values, observation: Tensor, row: Values, c: Values) -> Values:
        """What else a drawn row holds, given its (B,) observation."""
        return Values()

    def path_terms(self, drawn: Values) -> Values:
        moments = {"mean": drawn.mean, "square": drawn.variance + drawn.mean**2}
        return Values(moments, weights=drawn.weights, shocks=drawn.weights * drawn.variances)

    @abstractmethod
    def expected_shocks(self, state: Values, c: Values, future: Sample) -> Tensor | None:
        """(steps, B, regimes) E[e_t² 1(S_t = k)] for future rows, or None if it has no exact recursion."""

    def regime_law(self, state: Values, c: Values) -> tuple[Tensor, Tensor]:
        """The next row's regime probabilities (B, regimes), and the transition matrix."""
        certain = state.past.new_ones(len(state.past), 1)
        return certain, certain[..., None]

    def project(self, state: Values, c: Values, future: Sample, simulate: Callable[[], Values]) -> Values:
        if future.windows.steps == 1:
            arguments = state, future.first_row, c
            prediction = run_fused(self._next_moments, (self.key, "next"), arguments, future.backend)
            return Values({name: values[None] for name, values in prediction.items()})
        shocks = self.expected_shocks(state, c, future)
        return self.moments(state, c, simulate().shocks if shocks is None else shocks, future)

    def _next_moments(self, state: Values, row: Values, c: Values) -> Values:
        prediction = self.predict(state, row, c)
        return Values({name: prediction[name] for name in ("mean", "variance", "weights")})

    def moments(self, state: Values, c: Values, shocks: Tensor, future: Sample) -> Values:
        """Of future observations, given their `expected_shocks`."""
        return self.regression.project(state.past, c.coefficients, *self.regime_law(state, c), shocks, future)

    def is_proper(self, state: Values, c: Values, summary: Values, rows: Tensor, scan: Scan) -> Tensor:
        """False where a variance has collapsed, or a very calm regime serves only a few observations, or only zeros."""
        carry = (state, torch.zeros_like(summary.scale), summary.scale**2)
        (_, sharpest, calmest), use = scan(self._track_precision, carry, c)
        spike = (use.share < _SPIKE_ROWS) & (use.share < _SPIKE_VARIANCE * use.precision * summary.scale[:, None] ** 2)
        if use.share.shape[1] > 1 and not self.regression.differenced:
            spike |= (use.on_zeros > 0.9 * use.share) & (use.precision * summary.scale[:, None] ** 2 > 20 * use.share)
            # Among many zeros, a regime that can sink this far is on its way to them, even if it is not in use yet.
            is_stale = use.on_zeros.sum(-1) > MANY_ZEROS * rows
            spike |= (is_stale & (calmest < _SPIKE_VARIANCE / 10 * summary.scale**2))[:, None]
        return (sharpest * summary.scale**2 < 1 / _COLLAPSED) & ~spike.any(-1)

    def _track_precision(self, carry: tuple[Values, Tensor, Tensor], row: Values, c: Values) -> tuple[tuple, tuple]:
        """Carries the largest 1/h with which any observation was explained, and the least h of any regime."""
        state, seen = self.filter(carry[0], row, c)
        share = seen.get("filtered", seen.weights)
        precision = share / seen.variances
        extremes = torch.maximum(carry[1], precision.sum(-1)), torch.minimum(carry[2], seen.variances.amin(-1))
        on_zeros = torch.where(self.observed(carry[0], row) == 0, share, 0.0)
        return (state, *extremes), (Values(share=share, precision=precision, on_zeros=on_zeros), None)
