"""A model's parameters, and the map from the optimizer's box to their values in the data's units."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchvol.models.core.constraints import Constraint
from torchvol.models.core.parameters import Parameter, Values, grouped, with_groups

# A (B,) tensor from the unit-free parameters and a window's summary.
Rule = Callable[[Values, Values], Tensor]


@dataclass(frozen=True)
class Space:
    """parameter = origin + unit × standardized value, and the constraints turn a box into standardized values.

    The parts of a model each have a space, and `+` joins them. A rule is found under a parameter's name, else
    its group. With none, the unit is scale^power and the origin 0. Where `held` is true, a parameter is held at 0.
    """

    parameters: tuple[Parameter, ...] = ()
    constraints: tuple[Constraint, ...] = ()
    units: Mapping[str, Rule] = field(default_factory=dict)
    origins: Mapping[str, Rule] = field(default_factory=dict)
    held: Mapping[str, Rule] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if repeated := sorted({name for name in self.names if self.names.count(name) > 1}):
            raise ValueError(f"two parameters would have the name {repeated[0]!r}; rename the regressor or parameter")

    def __add__(self, other: "Space") -> "Space":
        rules = ({**getattr(self, kind), **getattr(other, kind)} for kind in ("units", "origins", "held"))
        return Space(self.parameters + other.parameters, self.constraints + other.constraints, *rules)

    def __len__(self) -> int:
        return len(self.parameters)

    def for_each(self, count: int) -> "Space":
        """With a copy of each parameter for each regime."""
        return replace(self, parameters=tuple(copy for p in self.parameters for copy in p.by_index(count)))

    def narrowed(self, least: Mapping[str, float]) -> "Space":
        """With higher lower bounds for some groups."""
        raised = (replace(p, lower=max(p.lower, least.get(p.group, p.lower))) for p in self.parameters)
        return replace(self, parameters=tuple(raised))

    @functools.cached_property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    def members(self, *groups: str) -> list[str]:
        return [parameter.name for parameter in self.parameters if parameter.group in groups]

    def named(self, params: Tensor) -> Values:
        return Values(zip(self.names, params.unbind(-1), strict=True))

    def stacked(self, p: Values) -> Tensor:
        return torch.stack([p[name] for name in self.names], -1)

    def grouped(self, p: Values) -> Values:
        return grouped(self.parameters, p)

    def with_groups(self, p: Values, **groups: Tensor) -> Values:
        return with_groups(self.parameters, p, **groups)

    def applied(self, rules: Mapping[str, Rule], values: Values, summary: Values) -> Values:
        """Each rule's result, under the names of its parameters."""
        results = {key: rule(values, summary) for key, rule in rules.items() if key in self.names or self.members(key)}
        found = {p.name: results.get(p.name, results.get(p.group)) for p in self.parameters}
        return Values({name: result for name, result in found.items() if result is not None})

    def _affine(self, values: Values, summary: Values) -> tuple[dict[str, Tensor], Values]:
        powers = {p.name: summary.scale**p.power for p in self.parameters if p.power}
        return powers | self.applied(self.units, values, summary), self.applied(self.origins, values, summary)

    def from_box(self, point: Tensor, summary: Values) -> Values:
        values = Values({p.name: p.unwarped(x) for p, x in zip(self.parameters, point.unbind(-1), strict=True)})
        for constraint in self.constraints:
            values = constraint.from_box(values, self.parameters)
        units, origins = self._affine(values, summary)
        p = Values(values | {name: values[name] * unit for name, unit in units.items()})
        p.update({name: p[name] + origin for name, origin in origins.items()})
        held = self.applied(self.held, values, summary)
        return Values(p | {name: torch.where(mask, 0.0, p[name]) for name, mask in held.items()})

    def to_box(self, p: Values, summary: Values | None) -> Tensor:
        """(B, P) coordinates. With no summary, the values are taken as standardized already."""
        if summary is not None:
            units, origins = self._affine(p, summary)
            p = Values({name: (x - origins.get(name, 0.0)) / units.get(name, 1.0) for name, x in p.items()})
        for constraint in reversed(self.constraints):
            p = constraint.to_box(p, self.parameters)
        return torch.stack([q.warped(p[q.name]) for q in self.parameters], -1)

    def describe_bound(self, name: str, *, is_upper: bool) -> str:
        """What it means that a parameter's coordinate is on a bound."""
        meanings = (constraint.describe(name, is_upper) for constraint in self.constraints)
        return next(filter(None, meanings), f"{name} is at its {'upper' if is_upper else 'lower'} limit")

    def declared_starts(self, count: int, plain: int | None = None) -> Values:
        """(count,) start values. Past the first `plain`, by default the declared ones, they are jittered."""
        generator = torch.Generator().manual_seed(0)
        jitter = torch.rand(count, len(self), generator=generator, dtype=torch.float64, device="cpu")
        jitter[: plain or self.declared_count] = 0.5
        declared = ([p.starts[index % len(p.starts)] for index in range(count)] for p in self.parameters)
        values = (jitter.new_tensor(starts) * (0.5 + noise) for starts, noise in zip(declared, jitter.T, strict=True))
        return Values(zip(self.names, values, strict=True))

    @property
    def declared_count(self) -> int:
        return max((len(parameter.starts) for parameter in self.parameters), default=1)


def space_of(parameters: Sequence[Parameter], *constraints: Constraint, **units: Rule) -> Space:
    return Space(tuple(parameters), constraints, units)
