"""The fractionally integrated GARCH. Over data its variance is a convolution, which no kernel has to carry."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from torchvol.base.registry import register
from torchvol.core import VARIANCE_FLOOR, Parameter, Recursion, Sample, ScanInputs, Space, Values, nesting, space_of
from torchvol.errors import check_count
from torchvol.models.garch import figarch_weights
from torchvol.models.garch.base import VolatilityModel
from torchvol.models.garch.figarch_weights import FIGARCHSurrogate, nonnegative_weights
from torchvol.models.garch.recursion import GARCHRecursion

_LONGEST_TRUNCATION = 100_000
# The range of phi jumps at d = 0, so a search would only ever approach that bound.
_LEAST_D = 1e-6
# A wider state takes longer to compile than its steps take to run.
_WIDEST_COMPILED = 32
# With an in-mean term, variances and residuals are worked out in turn until they agree.
_MOST_TURNS = 60
_AGREED = 1e-13


@register("figarch")
@dataclass(frozen=True, repr=False)
class FIGARCH(VolatilityModel):
    """Fractionally integrated GARCH, in which a shock fades like a power of time.

    h_t = omega / (1 - beta) + Σ λ_i e²_(t-i), with 1 - λ(L) = (1 - phi L) (1 - L)^d / (1 - beta L).
    phi, d and beta are from 0 to 1, and no weight λ_i is negative.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks")["KO"])
        >>> tv.FIGARCH().fit(returns).params.round(2)
              mu  omega  phi     d  beta
        KO  0.06    0.0  1.0  0.12  0.98

    References:
        Baillie, Bollerslev and Mikkelsen (1996), Fractionally integrated generalized autoregressive conditional
        heteroskedasticity. Journal of Econometrics.

    Args:
        truncation: How many weights.
    """

    _special_cases = ("GARCH",)
    _nesting: ClassVar = {"truncation": nesting.SAME}

    truncation: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("truncation", self.truncation, 2, _LONGEST_TRUNCATION)
        if self.startup == "unconditional":
            raise ValueError("startup='unconditional' needs a stationary variance, which FIGARCH does not have")

    def variance_parameters(self) -> list[Parameter]:
        return [
            Parameter("omega", (0.05, 0.01, 0.3, 0.005, 0.1, 0.001), VARIANCE_FLOOR, power=2),
            Parameter("phi", (0.25, 0.95, 0.02, 0.1, 0.02, 0.99), 0.0, 1.0),
            Parameter("d", (0.4, 0.05, 0.15, 0.85, 0.35, 0.15), _LEAST_D, 1.0, domain=(0.0, 1.0)),
            Parameter("beta", (0.55, 0.9, 0.05, 0.9, 0.35, 0.99), 0.0, 1.0, domain=(0.0, 1 - 1e-9)),
        ]

    def recursion(self, e: Tensor, h: Tensor, p: Values) -> Tensor:
        """What today adds to each later h. The intercept is added there."""
        return p.weights * e**2

    def expected(self, h: Tensor, p: Values) -> Tensor:
        return p.weights * h

    def _variance_space(self) -> Space:
        def of_intercept(p: Values, summary: Values) -> Tensor:
            return (1 - p.beta) * summary.scale**2

        return space_of(self.variance_parameters(), nonnegative_weights(self.truncation), omega=of_intercept)

    def _recursion(self) -> GARCHRecursion:
        return self._recursion_of(FIGARCHRecursion, truncation=self.truncation)


@dataclass(frozen=True)
class FIGARCHRecursion(GARCHRecursion):
    """h_t = omega / (1 - beta) + Σ λ_i e²_(t-i), over the last `truncation` squares.

    The state's `squares` (B, truncation) are oldest first, and the constant `lambdas` are newest first. A step sees
    neither. Over data it finds the sum in its row's `memory`. Over future rows it has `pending` sums and `weights`
    for as many lags as the horizon has.
    """

    is_wide = True

    truncation: int = field(default=1000, kw_only=True)

    @property
    def has_simple_setup(self) -> bool:
        return False

    def constants(self, p: Values, like: Tensor) -> Values:
        return Values(super().constants(p, like), weights=torch.zeros_like(like)[:, None])

    def _widened(self, state: Values, c: Values, square: Tensor | None, backend: str) -> tuple[Values, Values]:
        """After an endless past of this (B, 1) square, or of the stationary one."""
        c = Values(c, lambdas=figarch_weights.weights(c.phi, c.d, c.beta, self.truncation, backend))
        square = self._stationary_variance(c).nan_to_num(1.0) if square is None else square
        return Values(state, pending=c.weights, squares=square.expand(-1, self.truncation)), c

    def prepare(self, p: Values, summary: Values, sample: Sample | None) -> tuple[Values, Values]:
        c = self.constants(p, summary.scale)
        state = Values(self.mean_terms.simulation_start(summary.scale), past=summary.past)
        square = self.presample_square(state, c, summary, sample)
        return self._widened(state, c, square, "auto" if sample is None else sample.backend)

    def simulation_start(self, p: Values, initial: Tensor | None) -> tuple[Values, Values]:
        c = self.constants(p, p.d)
        state = Values(self.mean_terms.simulation_start(p.d), past=self.initial_past(c.coefficients[:, 0], initial))
        return self._widened(state, c, None, "auto")

    def first_state(self, states: Sequence[Values]) -> Values:
        return states[0]

    def _stationary_variance(self, c: Values) -> Tensor:
        left = 1 - c.lambdas.sum(-1, keepdim=True)
        return torch.where(left > 1e-9, c.omega / (1 - c.beta) / left, torch.nan)

    def long_run(self, p: Values, summary: Values, c: Values) -> tuple[Tensor, Tensor | None]:
        """A shock fades like a power of time, so there is no one persistence. Only the truncation bounds the level."""
        return p.d * torch.nan, None if self.has_regressors else self._stationary_variance(c)[:, 0]

    def current_h(self, pending: Tensor, row: Values, c: Values) -> Tensor:
        return super().current_h(pending, row, c) + c.omega / (1 - c.beta) + row.get("memory", 0.0)

    def with_lag_terms(self, sample: Sample, state: Values, c: Values) -> ScanInputs:
        """Where the rows hold their own parameters as `now`, `c` is the summary."""
        windows = sample.windows
        earlier = state.squares
        lambdas = c.get("lambdas")
        state = _without(state, "squares")
        c = _without(c, "lambdas")
        rows = Values({name: windows.gather(values) for name, values in sample.rows.items()})
        own = Sample(rows, windows.of_own_columns(), sample.backend)
        if lambdas is None:
            p = self.space.named(rows.now.flatten(0, 1)[:, None])
            lambdas = figarch_weights.weights(p.phi, p.d, p.beta, self.truncation, sample.backend)
            lambdas = lambdas.unflatten(0, rows.now.shape[:2]).transpose(0, 1)

        def turn(own: Sample) -> tuple[Tensor, Sample]:
            squares = torch.cat([earlier, own.scan(self._square, state, c, key=(self.key, "squares"))[1].T], -1)
            return squares, replace(own, rows=Values(rows, memory=_weighted_sums(squares, lambdas).T[..., None]))

        squares, own = turn(own)
        for left in reversed(range(_MOST_TURNS if self.mean_terms.in_mean else 0)):
            before = own.rows.memory
            squares, own = turn(own)
            if not (moved := (own.rows.memory - before).abs().sum(0) > _AGREED * before.sum(0)).any():
                break
            if not left:
                own.rows["memory"] = own.rows.memory.masked_fill(moved, torch.nan)
        last = squares.detach().unfold(1, self.truncation, 1)[own.windows.column, windows.length]
        return ScanInputs(own, state, c, Values(squares=last))

    def _square(self, state: Values, row: Values, fixed: Values) -> tuple[Values, Tensor]:
        """Until there is a `memory`, an in-mean term has only the intercept's variance to go by."""
        c = self.constants_at(self.space.named(row.now), fixed) if "now" in row else fixed
        state, seen = self.filter(state, row, c)
        return state, seen.residual**2

    def surrogate(self, sample: Sample) -> tuple[Recursion, Sample] | None:
        """It has to work out again each residual that expires, which only a constant mean makes possible."""
        if sample.windows.steps > self.truncation + self.lags:
            if self.mean_parameters > self.regression.intercept or self.mean_terms.in_mean:
                return None
            # Padding rolls round to rows where nothing expires yet, and NaN there would still reach the gradient.
            expiring = sample.rows.y.roll(self.truncation, 0).nan_to_num(0.0)
            sample = replace(sample, rows=Values(sample.rows, expiring=expiring))
        return replace(FIGARCHSurrogate(**vars(self)), key=(self.key, "search")), sample

    def for_horizon(self, state: Values, c: Values, future: Sample) -> tuple[Values, Values, Sample]:
        width = min(future.windows.steps, self.truncation)
        state = Values(state, pending=_weighted_sums(pad(state.squares, (0, width)), c.lambdas))
        c = Values(c, weights=c.lambdas[:, :width])
        backend = future.backend if width <= _WIDEST_COMPILED else "eager"
        return _without(state, "squares"), _without(c, "lambdas"), replace(future, backend=backend)


def _without(values: Values, name: str) -> Values:
    return Values({key: value for key, value in values.items() if key != name})


def _weighted_sums(squares: Tensor, lambdas: Tensor) -> Tensor:
    """(B, T): Σ λ_i × the square i before each of the last T of (B, K + T). `lambdas` is (B, K), or (B, T, K)."""
    lags = lambdas.shape[-1]
    length = squares.shape[1]
    if lambdas.ndim == 3:
        return (squares.unfold(1, lags, 1)[:, :-1] * lambdas.flip(-1)).sum(-1)
    size = next_fast_len(length, real=True)
    spectrum = torch.fft.rfft(squares, size) * torch.fft.rfft(lambdas, size)
    return torch.fft.irfft(spectrum, size)[:, lags - 1 : length - 1]
