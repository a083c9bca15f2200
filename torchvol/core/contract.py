"""What the estimator runs. B counts lanes: series, windows, starts or simulated paths."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from torchvol.core.parameters import Values
from torchvol.core.plan import SearchPlan
from torchvol.core.space import Space
from torchvol.engine.backend import remember
from torchvol.engine.scan import Step, scan_windows
from torchvol.engine.single_pass import Scan
from torchvol.engine.tree import Tree
from torchvol.engine.windows import Windows

# uniforms(n) gives (steps, paths, n) independent draws in (0, 1).
Uniforms = Callable[[int], Tensor]


@dataclass(frozen=True)
class Sample:
    """A window for each lane into rows of (T, N, ...) data. `rows.y` holds the observations."""

    rows: Values
    windows: Windows
    backend: str

    def __len__(self) -> int:
        return len(self.windows)

    def __getitem__(self, lanes: Tensor | slice) -> "Sample":
        return self.over(self.windows[lanes])

    @property
    def device(self) -> torch.device:
        return self.windows.length.device

    @property
    def first_row(self) -> Values:
        """Of future rows, which have a column for each lane."""
        return Values({name: rows[0] for name, rows in self.rows.items()})

    def of_lanes(self, lanes: Tensor) -> "Sample":
        """Of future rows, which must keep a column for each lane."""
        rows = Values({name: rows[:, lanes] for name, rows in self.rows.items()})
        return Sample(rows, self.windows[lanes].of_own_columns(), self.backend)

    def over(self, windows: Windows) -> "Sample":
        return self if windows is self.windows else Sample(self.rows, windows, self.backend)

    def scan(self, step: Step, init: Tree, constants: Tree, key: Hashable, **how: bool) -> tuple[Tree, Tree]:
        return scan_windows(step, init, self.rows, constants, self.windows, backend=self.backend, key=key, **how)


class ScanInputs(NamedTuple):
    """What a recursion's step is to be run on, and the part of the last state that the step won't give."""

    sample: Sample
    state: Values
    c: Values
    wide_state: Values


@dataclass(frozen=True)
class Specification:
    """A model's parameters and the rows that it scores. One that forecasts by a regression has no more than this."""

    # What the likelihood is the density of.
    likelihood_of: ClassVar[str] = "the data"

    key: Hashable
    space: Space

    @property
    def has_shortfall(self) -> bool:
        """False where the paths' tails are so heavy that a few of them decide the mean below a quantile."""
        return True

    @property
    def lags(self) -> int:
        """How many first observations the likelihood is conditional on."""
        return 0

    @property
    def values_per_row(self) -> int:
        return 1


@dataclass(frozen=True)
class Recursion(Specification, ABC):
    """A model's law as pure functions of tensors: `predict` a row, and then `update` on it.

    Likelihood, filter, forecast and simulation all run those two. `p` is the named parameters, each (B,), and `c`
    the constants made from them. Recursions with equal keys compute the same thing, and share their kernels.
    """

    # Whether part of its state is too wide for a kernel, so that steps run on `with_lag_terms` or `for_horizon`.
    is_wide: ClassVar[bool] = False

    @abstractmethod
    def summarize(self, sample: Sample) -> Values:
        """What is needed of each window that no parameter changes, (B, ...).

        It holds `scale`, the typical size of a residual, which is 0 for constant data.
        """

    @abstractmethod
    def prepare(self, p: Values, summary: Values, sample: Sample | None) -> tuple[Values, Values]:
        """The state before the likelihood's first row, and the constants. With `has_simple_setup` it has no sample."""

    @abstractmethod
    def predict(self, state: Values, row: Values, c: Values) -> Values:
        """The law of this row's observation, with its `mean` and `variance`. It must not read `row.y`."""

    @abstractmethod
    def update(self, state: Values, prediction: Values, row: Values, c: Values, ahead: Values) -> tuple[Values, Values]:
        """The next state, and what was learnt from `row.y`: at least `loglik` and `residual`.

        What belongs to the next row's law takes its constants from `ahead`. That is `c`, unless parameters vary by row.
        """

    @abstractmethod
    def project(self, state: Values, c: Values, future: Sample, simulate: Callable[[], Values]) -> Values:
        """The `mean` and `variance` of each future row, (steps, B, ...).

        `simulate()` gives the averages over seeded paths, for want of an exact recursion.
        """

    @abstractmethod
    def long_run(self, p: Values, summary: Values, c: Values) -> tuple[Tensor, Tensor | None]:
        """(B,) the share of a shock that is left a row later, and the stationary variance if it has a closed form."""

    def loglik_step(self, state: Values, row: Values, c: Values) -> tuple[Values, Tensor]:
        state, learnt = self.update(state, self.predict(state, row, c), row, c, c)
        return state, learnt.loglik

    def filter(self, state: Values, row: Values, c: Values, ahead: Values | None = None) -> tuple[Values, Values]:
        prediction = self.predict(state, row, c)
        state, learnt = self.update(state, prediction, row, c, ahead or c)
        return state, Values(prediction | learnt)

    def with_lag_terms(self, sample: Sample, state: Values, c: Values) -> ScanInputs:
        """For a pass over data. What a wide state adds to each row is worked out ahead, and joins the rows."""
        return ScanInputs(sample, state, c, Values())

    def for_horizon(self, state: Values, c: Values, future: Sample) -> tuple[Values, Values, Sample]:
        """For a pass over future rows: as much of a wide state as bears on them."""
        return state, c, future

    def surrogate(self, sample: Sample) -> "tuple[Recursion, Sample] | None":
        """A narrow recursion with all but the same likelihood on these rows, for the search."""
        return None

    @property
    def has_simple_setup(self) -> bool:
        """Whether `prepare` is small and reads no data, so that it can be part of the optimizer's kernel."""
        return True

    def is_proper(self, state: Values, c: Values, summary: Values, rows: Tensor, scan: Scan) -> Tensor:
        """(B,) false where a high likelihood is an artefact and no estimate. It may `scan` the (B,) `rows` once."""
        return torch.ones_like(summary.scale, dtype=torch.bool)

    def in_standard_order(self, p: Values, summary: Values, sample: Sample) -> Values:
        """The same model with its regimes or factors numbered as documented."""
        return p


class Simulator(Protocol):
    """What simulated forecasts and value at risk need."""

    def noise(self, uniforms: Uniforms) -> Values:
        """Random rows (steps, paths, ...) for `draw`. They depend on no parameter, so lanes share them."""

    def draw(self, state: Values, row: Values, c: Values) -> tuple[Values, Values]:
        """The next state, and the prediction with the drawn datum `y` and its `observation`.

        A row with a `z` gives the standardized residual itself.
        """

    def path_terms(self, drawn: Values) -> Values:
        """What `project` needs averaged over simulated paths."""

    def tail(self, state: Values, row: Values, c: Values, level: float, backend: str) -> tuple[Tensor, Tensor]:
        """The exact (B,) quantile of one row, and the mean beyond it."""


class Guard(NamedTuple):
    """A variance forecast is absurdly low below both these shares: of the window's variance, and of recent squares.

    With `skips_zeros`, stale rows are not among the recent ones, and so can't excuse a variance that has collapsed.
    `premium(variance, constants)` is the term by which the variance enters the mean, if it does.
    """

    of_window: float = 1 / 30
    of_recent: float = 1 / 25
    skips_zeros: bool = False
    premium: Callable[[Tensor, Values], Tensor] | None = None


R = TypeVar("R", bound=Specification)


@dataclass(frozen=True)
class Dynamics(Generic[R]):
    """The parts of one model. `source` is what the user holds. Without a `guard`, any finite forecast is sane."""

    source: Any
    recursion: R
    plan: SearchPlan
    simulator: Simulator | None = None
    guard: Guard | None = None

    @property
    def space(self) -> Space:
        return self.recursion.space

    @property
    def key(self) -> Hashable:
        return self.recursion.key

    @property
    def takes(self) -> str:
        return self.source.takes

    @property
    def fewest_observations(self) -> int:
        if self.plan.is_shared:
            return self.recursion.lags + 10
        return self.recursion.lags + max(10, 2 * len(self.space) // self.recursion.values_per_row)

    def start_points(self, count: int, device: torch.device) -> Tensor:
        """(count, P): the plan's starts in the optimizer's box. The tensor is shared, and must not be changed."""

        @torch.inference_mode(False)
        def make() -> Tensor:
            return self.space.to_box(self.plan.starts(count), None).to(device)

        return remember((self.key, "starts", count, device), make)

    def narrowed(self) -> "Dynamics[R]":
        """Within the plan's narrower bounds. No kernel depends on a bound, so the key stays."""
        recursion = replace(self.recursion, space=self.space.narrowed(self.plan.narrower))
        return replace(self, recursion=recursion, plan=replace(self.plan, narrower={}))

    def __reduce__(self) -> tuple[Any, ...]:
        """A Dask worker gets the description, and puts the parts together itself."""
        return getattr, (self.source, "_dynamics")
