"""What all models of a single series share: each observation is drawn from a mixture of scaled shocks."""

import functools
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvol.data.suspicions import warn_of_missing_codes, warn_of_prices, warn_of_splits, warn_of_zeros
from torchvol.engine.linalg import dot
from torchvol.errors import check_choice, check_count
from torchvol.models.contract import Dynamics, Sample, Uniforms
from torchvol.models.densities import DENSITIES, Density
from torchvol.models.mean import Regression, mean_square
from torchvol.models.parameters import Values

MOST_LAGS = 50
# A conditional variance this far below the sample's has collapsed onto repeated values.
_COLLAPSED = 1e-6
# So has a regime this much calmer than the sample that explains only this many rows.
_SPIKE_VARIANCE, _SPIKE_ROWS = 0.01, 12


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


@dataclass(frozen=True, kw_only=True, repr=False)
class UnivariateDynamics(Dynamics):
    """The state holds `past`, the data that the mean regresses on, and `predict` gives a `mixture`."""

    takes = "returns"
    # Steps that `simulate` discards, so that its start is forgotten.
    burn_in = 500
    takes_regressors = True
    # Whether its filter can run away, so that forecasts need checking against the data.
    can_explode = True
    takes_variance_regressors = False

    dist: str = "normal"
    mean: str = "constant"
    ar: int = 0
    startup: str = "sample"
    x_names: tuple[str, ...] = field(default=(), init=False, repr=False)
    variance_x_names: tuple[str, ...] = field(default=(), init=False, repr=False)

    def __post_init__(self) -> None:
        check_choice("dist", self.dist, DENSITIES)
        check_choice("mean", self.mean, ("constant", "zero"))
        check_choice("startup", self.startup, ("sample", "backcast", "unconditional"))
        check_count("ar", self.ar, 0, MOST_LAGS)

    @property
    def can_collapse(self) -> bool:
        """Whether a large shock can lower its variance, so that the next shock looks larger still."""
        return False

    @property
    def density(self) -> Density:
        return DENSITIES[self.dist]

    @functools.cached_property
    def regression(self) -> Regression:
        return Regression(self.mean == "constant", self.ar, self.x_names)

    @property
    def lags(self) -> int:
        return self.regression.lags

    def check_data(self, frame: pd.DataFrame) -> None:
        warn_of_prices(frame)
        warn_of_missing_codes(frame)
        warn_of_splits(frame)
        warn_of_zeros(frame)

    def summarize(self, sample: Sample) -> Values:
        return self.regression.summarize(sample, backcast=self.startup == "backcast")

    def scales(self, values: Values, summary: Values) -> Values:
        units = summary.scale[:, None] / self.regression.term_sizes(summary.products)
        return Values(super().scales(values, summary) | self._for_mean_terms(units))

    def origins(self, values: Values, summary: Values) -> Values:
        return self._for_mean_terms(summary.ols)

    def _for_mean_terms(self, columns: Tensor) -> Values:
        """(B, terms) columns, under the name of each parameter of that term."""
        by_group = {
            term.group: column for term, column in zip(self.regression.parameters, columns.unbind(-1), strict=True)
        }
        return Values({p.name: by_group[p.group] for p in self.parameters if p.group in by_group})

    def presample_variance(self, coefficients: Tensor, summary: Values) -> Tensor:
        """(B, 1): s², which stands in for e² and h before the first observation."""
        fixed = self.startup == "backcast"
        return (summary.backcast if fixed else mean_square(summary.products, coefficients))[:, None]

    def level_factor(self, past: Tensor, c: Values) -> Tensor:
        """(B, 1): what scales the variance of the row after `past`. Short-rate models make it grow with the rate."""
        return past.new_ones(len(past), 1)

    def typical_factor(self, values: Values, summary: Values) -> Tensor:
        return torch.ones_like(summary.scale)

    def regime_means(self, state: Values, row: Values, c: Values) -> Tensor:
        return dot(c.coefficients, self.regression.design(state.past, row)[:, None])

    def observed(self, state: Values, row: Values) -> Tensor:
        """(B, 1): the return, or the change in the rate."""
        return self.regression.observation(state.past, row.y)[:, None]

    def resting_past(self, coefficients: Tensor, initial: Tensor | None) -> Tensor:
        """(B, lags) data from which to simulate, given the mean's (B, terms) coefficients."""
        level = coefficients.new_zeros(len(coefficients)) if initial is None else initial
        return level[:, None].expand(-1, self.lags)

    @abstractmethod
    def at_rest(self, p: Values, initial: Tensor | None) -> tuple[Values, Values]:
        """As `prepare` with no data: a typical state from which to simulate."""

    def components(self, state: Values, row: Values, c: Values) -> Values:
        """The prediction as a `mixture` of the model's density, for exact quantiles."""
        return self.predict(state, row, c)

    def noise(self, uniforms: Uniforms) -> Values:
        """Random rows (steps, paths, ...) for `draw`. They depend on no parameter, so lanes share them."""
        return Values(noise=self.density.noise(uniforms), choice=uniforms(1))

    def draw(self, state: Values, row: Values, c: Values) -> tuple[Values, Values]:
        """Drawing from each prediction in turn gives the model's joint law, so the filter is the simulator."""
        prediction = self.predict(state, row, c)
        draws = prediction.means + prediction.variances.sqrt() * self.density.shock(row.noise, c)
        observation = dot(pick(prediction.weights, row.choice), draws)
        y = self.possible(self.regression.datum(state.past, observation))
        observation = self.regression.observation(state.past, y)
        state, _ = self.update(state, prediction, Values(row, y=y), c)
        return state, Values(prediction, y=y, observation=observation)

    def possible(self, y: Tensor) -> Tensor:
        """A simulated datum, brought into the range that the model can go on from."""
        return y

    def path_terms(self, drawn: Values) -> Values:
        """What `project` needs averaged over simulated paths."""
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
            prediction = self.predict(state, future.first_row, c)
            return Values({name: prediction[name][None] for name in ("mean", "variance", "weights")})
        shocks = self.expected_shocks(state, c, future)
        shocks = simulate().shocks if shocks is None else shocks
        return self.regression.project(state.past, c.coefficients, *self.regime_law(state, c), shocks, future)

    def is_proper(self, state: Values, c: Values, summary: Values, sample: Sample) -> Tensor:
        """False where a variance has collapsed, or a very calm regime serves only a few observations."""
        carry = (state, torch.zeros_like(summary.scale))
        (_, sharpest), use = sample.scan(self._track_precision, carry, c, key=(self.key, "precision"), total=True)
        spike = (use.share < _SPIKE_ROWS) & (use.share < _SPIKE_VARIANCE * use.precision * summary.scale[:, None] ** 2)
        return (sharpest * summary.scale**2 < 1 / _COLLAPSED) & ~spike.any(-1)

    def _track_precision(self, carry: tuple[Values, Tensor], row: Values, c: Values) -> tuple[tuple, Values]:
        """Carries the largest 1/h with which any observation was explained."""
        state, seen = self.filter(carry[0], row, c)
        share = seen.get("filtered", seen.weights)
        precision = share / seen.variances
        return (state, torch.maximum(carry[1], precision.sum(-1))), Values(share=share, precision=precision)
