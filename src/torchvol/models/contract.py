"""What the estimator needs from a model. B counts lanes: series, windows, starts or simulated paths."""

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import pandas as pd
import torch
from torch import Tensor

from torchvol.engine.scan import Step, scan_windows
from torchvol.engine.tree import Tree
from torchvol.engine.windows import Windows
from torchvol.models.parameters import Parameter, Values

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

    def over(self, windows: Windows) -> "Sample":
        return replace(self, windows=windows)

    def scan(self, step: Step, init: Tree, constants: Tree, key: Hashable, **how: bool) -> tuple[Tree, Tree]:
        return scan_windows(step, init, self.rows, constants, self.windows, backend=self.backend, key=key, **how)


class Remark(NamedTuple):
    """What a user should be told of estimates for which `applies(p, summary)`, which is (B,).

    `is_edge` marks a limit that the model only tends to, which counts as a bound.
    """

    text: str
    applies: Callable[[Values, Values], Tensor]
    is_edge: bool = False


class Fence(Protocol):
    """A limit on the search that no bound can state, since it depends on the filter's path through the data."""

    reason: str

    def begin(self, state: Values, c: Values, rows: Tensor) -> Values:
        """What it carries over time, for windows of (B,) scored rows."""

    def step(self, watched: Values, state: Values, seen: Values, c: Values) -> tuple[Values, Tensor]:
        """The next of that, and (B,) how far this row oversteps the limit, or 0."""


@dataclass(frozen=True)
class Dynamics(ABC):
    """A model as pure functions of tensors, with no data in it.

    The recursion is `predict` and then `update`. Likelihood, filter, forecast and simulation all run
    those two. `p` is the named parameters, each (B,), and `c` the constants made from them.
    """

    takes: ClassVar[str]
    # Whether `prepare` is small and reads no data, so that it can be part of the optimizer's kernel.
    simple_setup = True
    default_iterations = 400
    # Widens the lead at which a race drops a start, where the slow ones can still win.
    ruggedness = 1

    @abstractmethod
    def declare(self) -> list[Parameter]:
        """All parameters, in the order of their columns."""

    @abstractmethod
    def summarize(self, sample: Sample) -> Values:
        """What is needed of each window that no parameter changes, (B, ...).

        It holds `scale`, the typical size of a residual, which is 0 for constant data.
        """

    @abstractmethod
    def prepare(self, p: Values, summary: Values, sample: Sample | None) -> tuple[Values, Values]:
        """The state before the first scored row, and the constants. With `simple_setup`, no sample is given."""

    @abstractmethod
    def predict(self, state: Values, row: Values, c: Values) -> Values:
        """The law of this row's observation, with its `mean` and `variance`. It must not read `row.y`."""

    @abstractmethod
    def update(self, state: Values, prediction: Values, row: Values, c: Values) -> tuple[Values, Values]:
        """The next state, and what was learnt from `row.y`: at least `loglik` and `residual`."""

    @abstractmethod
    def project(self, state: Values, c: Values, future: Sample, simulate: Callable[[], Values]) -> Values:
        """The `mean` and `variance` of each future row, (steps, B, ...).

        `simulate()` gives the averages over seeded paths, for want of an exact recursion.
        """

    def score(self, state: Values, row: Values, c: Values) -> tuple[Values, Tensor]:
        state, learnt = self.update(state, self.predict(state, row, c), row, c)
        return state, learnt.loglik

    def filter(self, state: Values, row: Values, c: Values) -> tuple[Values, Values]:
        prediction = self.predict(state, row, c)
        state, learnt = self.update(state, prediction, row, c)
        return state, Values(prediction | learnt)

    @property
    def lags(self) -> int:
        """How many first observations the likelihood is conditional on."""
        return 0

    @property
    def values_per_row(self) -> int:
        return 1

    @property
    def fewest_observations(self) -> int:
        return self.lags + max(10, 2 * len(self.parameters))

    def check_data(self, frame: pd.DataFrame) -> None:  # noqa: B027
        """Refuse or warn of data that this model can't describe."""

    def is_proper(self, state: Values, c: Values, summary: Values, sample: Sample) -> Tensor:
        """(B,) false where a high likelihood is an artefact and no estimate."""
        return torch.ones_like(summary.scale, dtype=torch.bool)

    def in_standard_order(self, p: Values, summary: Values, sample: Sample) -> Values:
        """The same model with its regimes or factors numbered as documented."""
        return p

    @property
    def remarks(self) -> Sequence[Remark]:
        return ()

    @property
    def remedy(self) -> str:
        """What to try when an estimate is on a bound."""
        return ""

    def describe_bound(self, name: str, *, is_upper: bool) -> str:
        """What it means that a parameter's coordinate is on a bound."""
        return f"{name} is at its {'upper' if is_upper else 'lower'} limit"

    # The search: where it starts, and how the optimizer's box maps onto parameters.

    @property
    def default_starts(self) -> int:
        return max((len(parameter.starts) for parameter in self.parameters), default=1)

    def starts(self, count: int) -> Values:
        """(count,) start values for data of unit variance. Past the declared ones they are jittered."""
        generator = torch.Generator().manual_seed(0)
        jitter = torch.rand(count, len(self.parameters), generator=generator, dtype=torch.float64, device="cpu")
        jitter[: self.default_starts] = 0.5
        declared = ([p.starts[index % len(p.starts)] for index in range(count)] for p in self.parameters)
        values = (jitter.new_tensor(starts) * (0.5 + noise) for starts, noise in zip(declared, jitter.T, strict=True))
        return Values(zip(self.param_names, values, strict=True))

    def variations(self, point: Tensor) -> Tensor:
        """(B, n, P) further starts, made from the (B, P) winners of a race."""
        return point[:, None][:, :0]

    def log_prior(self, p: Values, summary: Values) -> Tensor | None:
        """(B,), which the search adds to the log-likelihood. None is plain maximum likelihood."""
        return None

    @property
    def fence(self) -> Fence | None:
        return None

    def narrowed(self) -> "Dynamics | None":
        """The same model within bounds where it is better behaved, for windows on which the search fails."""
        return None

    def held(self, summary: Values) -> Values:
        """(B,) masks of the parameters that a window can't identify, which are held at 0."""
        return Values()

    def nested(self) -> Sequence["Dynamics"]:
        """Simpler models that this one contains. Their optima are among its starts."""
        return ()

    def embed(self, simpler: "Dynamics", p: Values, summary: Values) -> Values:
        """This model's parameters at which it equals a nested one."""
        return Values({name: p.get(name, torch.zeros_like(summary.scale)) for name in self.param_names})

    def couple(self, shares: Values) -> Values:
        """Turns coordinates with separate bounds into values that keep a joint constraint."""
        return shares

    def decouple(self, values: Values) -> Values:
        return values

    def scales(self, values: Values, summary: Values) -> Values:
        """parameter = origin + unit × standardized value. Both may depend on the unit-free `values`."""
        return Values({p.name: summary.scale**p.power for p in self.parameters if p.power})

    def origins(self, values: Values, summary: Values) -> Values:
        return Values()

    def from_box(self, point: Tensor, summary: Values) -> Values:
        pairs = zip(self.parameters, point.unbind(-1), strict=True)
        values = self.couple(Values({p.name: p.unwarped(x) for p, x in pairs}))
        units, origins = self.scales(values, summary), self.origins(values, summary)
        p = Values({name: x * units.get(name, 1.0) + origins.get(name, 0.0) for name, x in values.items()})
        return Values(p | {name: torch.where(mask, 0.0, p[name]) for name, mask in self.held(summary).items()})

    def to_box(self, p: Values, summary: Values | None) -> Tensor:
        """(B, P) coordinates. With no summary, the values are taken as standardized already."""
        if summary is not None:
            units, origins = self.scales(p, summary), self.origins(p, summary)
            p = Values({name: (x - origins.get(name, 0.0)) / units.get(name, 1.0) for name, x in p.items()})
        shares = self.decouple(p)
        return torch.stack([q.warped(shares[q.name]) for q in self.parameters], -1)

    # Bookkeeping.

    @functools.cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        declared = tuple(self.declare())
        names = [parameter.name for parameter in declared]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"two parameters would have the name {repeated[0]!r}; rename the regressor or parameter")
        return declared

    @property
    def param_names(self) -> list[str]:
        """The column order of parameter tensors."""
        return [parameter.name for parameter in self.parameters]

    def named(self, params: Tensor) -> Values:
        return Values(zip(self.param_names, params.unbind(-1), strict=True))

    def stacked(self, p: Values) -> Tensor:
        return torch.stack([p[name] for name in self.param_names], -1)

    @property
    def settings(self) -> dict[str, Any]:
        cached = functools.cached_property
        return {k: v for k, v in vars(self).items() if not isinstance(getattr(type(self), k, None), cached)}

    @functools.cached_property
    def key(self) -> Hashable:
        """Equal for models that compute the same thing, so that they share their kernels."""
        settings = (type(self), *sorted(self.settings.items()))
        try:
            hash(settings)
        except TypeError:
            return object()
        return settings

    def evolve(self, **changes: Any) -> Self:
        """A copy with some settings changed, including those that come from data and not from the caller."""
        settings, changed = self.settings, copy.copy(self)
        vars(changed).clear()
        vars(changed).update(settings | changes)
        return changed

    def __repr__(self) -> str:
        options = sorted((field for field in fields(self) if field.init), key=lambda field: bool(field.kw_only))
        shown = (f"{o.name}={_shown(getattr(self, o.name))}" for o in options if getattr(self, o.name) != o.default)
        return f"{type(self).__name__}({', '.join(shown)})"


def _shown(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_shown, value))}]"
    return f"{value:.4g}" if isinstance(value, float) else repr(value)
