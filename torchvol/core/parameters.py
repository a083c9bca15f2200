"""Declared parameters, and the box of coordinates in which the optimizer sees them."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor
from torch.utils import _pytree

# The least variance intercept, as a share of the sample variance.
VARIANCE_FLOOR = 1e-8


class Values(dict[str, Tensor]):
    """Named tensors that read as attributes: `p.alpha`."""

    def __getattr__(self, name: str) -> Tensor:
        if name not in self:
            raise AttributeError(f"there is no value {name!r}, only {', '.join(self)}")
        return self[name]


# So that `torch.func` takes a function that returns them.
_pytree.register_pytree_node(
    Values,
    lambda values: (list(values.values()), list(values)),
    lambda leaves, names: Values(zip(names, leaves, strict=True)),
)


@dataclass(frozen=True)
class Parameter:
    """One parameter of a model of your own. Its start and bounds are for data of unit variance.

    Example:
        >>> tv.Parameter("omega", start=(0.05, 0.2), lower=1e-8, power=2).name
        'omega'

    Args:
        name: Its column in results.
        start: A start value, or one for each start of a multi-start search. A shorter list repeats.
        lower, upper: Bounds, which an estimate can reach.
        power: It scales with the data to this power: 2 for a variance, 0 for a pure number.
        group: The name under which a step finds it, stacked with its other lags or regimes. By default, its own.
        warp: The search is in value^warp, or its log for 0, where the likelihood is closer to quadratic.
        domain: The values that `fix` and `simulate` accept, if not just the sign that the bounds imply.
    """

    name: str
    start: float | tuple[float, ...]
    lower: float = -math.inf
    upper: float = math.inf
    _: KW_ONLY
    power: float = 0
    group: str = ""
    warp: float = 1
    domain: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if not self.lower < self.upper:
            raise ValueError(f"the lower bound of {self.name} must be below its upper bound")
        object.__setattr__(self, "group", self.group or self.name)

    @property
    def starts(self) -> Sequence[float]:
        return self.start if isinstance(self.start, Sequence) else (self.start,)

    @property
    def box(self) -> tuple[float, float]:
        ends = [bound**self.warp if self.warp else math.log(bound) for bound in (self.lower, self.upper)]
        return min(ends), max(ends)

    def warped(self, value: Tensor) -> Tensor:
        return value if self.warp == 1 else value**self.warp if self.warp else value.log()

    def unwarped(self, coordinate: Tensor) -> Tensor:
        return coordinate if self.warp == 1 else coordinate ** (1 / self.warp) if self.warp else coordinate.exp()

    @property
    def accepted(self) -> tuple[float, float]:
        return self.domain or (0.0 if self.lower >= 0 else -math.inf, math.inf)

    def by_lag(self, lags: int) -> list["Parameter"]:
        """`alpha`, `alpha2`, ... Successive starts put all the weight on the first lag, or share it out."""

        def starts(lag: int) -> tuple[float, ...]:
            alone = [value if lag == 1 else 0.0 for value in self.starts]
            return (*alone, *(value / lags for value in self.starts if lags > 1))

        return [
            dataclasses.replace(self, name=self.name + (str(lag) if lag > 1 else ""), start=starts(lag))
            for lag in range(1, lags + 1)
        ]

    def by_index(self, count: int) -> list["Parameter"]:
        """`mu_1`, `mu_2`, ... for regimes or factors, and plain `mu` if there is only one."""
        if count == 1:
            return [self]
        return [dataclasses.replace(self, name=f"{self.name}_{index}") for index in range(1, count + 1)]


def grouped(parameters: Sequence[Parameter], values: Values) -> Values:
    """The (B,) values stacked by group into (B, n)."""
    members: dict[str, list[Tensor]] = {}
    for parameter in parameters:
        members.setdefault(parameter.group, []).append(values[parameter.name])
    return Values({group: torch.stack(its, -1) if its[1:] else its[0].unsqueeze(-1) for group, its in members.items()})


def with_groups(parameters: Sequence[Parameter], values: Values, **groups: Tensor) -> Values:
    """The values, with those of some groups replaced by the columns of (B, n) tensors."""
    replaced = Values(values)
    for group, columns in groups.items():
        names = [parameter.name for parameter in parameters if parameter.group == group]
        replaced.update(zip(names, columns.unbind(-1), strict=True))
    return replaced


def nan_where_nan(values: Tensor, others: Tensor) -> Tensor:
    """The values, but NaN wherever the `others` are not finite. The two broadcast."""
    return values + 0 * others
