"""A model's parameters, and the map from the optimizer's box to their values in the data's units."""

import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchvol.core.constraints import Constraint
from torchvol.core.parameters import Parameter, Values, grouped, with_groups

# A (B,) tensor from the unit-free parameters and a window's summary.
Rule = Callable[[Values, Values], Tensor]


@dataclass(frozen=True)
class Space:
    """parameter = origin + unit × standardized value, and the constraints turn a box into standardized values.

    The parts of a model each have a space, and `+` joins them. A rule is found under a parameter's name, else
    its group. With none, the unit is scale^power and the origin 0. Where `unidentified` is true, a parameter is 0.
    Those `held` have the user's values, and those `derived` follow from the others, both in the data's units. Their
    coordinates move nothing.
    """

    parameters: tuple[Parameter, ...] = ()
    constraints: tuple[Constraint, ...] = ()
    units: Mapping[str, Rule] = field(default_factory=dict)
    origins: Mapping[str, Rule] = field(default_factory=dict)
    unidentified: Mapping[str, Rule] = field(default_factory=dict)
    derived: Mapping[str, Rule] = field(default_factory=dict)
    held: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if repeated := sorted({name for name in self.names if self.names.count(name) > 1}):
            raise ValueError(f"two parameters would have the name {repeated[0]!r}; rename the regressor or parameter")

    def __add__(self, other: "Space") -> "Space":
        kinds = ("units", "origins", "unidentified", "derived", "held")
        rules = ({**getattr(self, kind), **getattr(other, kind)} for kind in kinds)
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

    @functools.cached_property
    def box(self) -> list[tuple[float, float]]:
        """The bounds of each coordinate."""
        idle = self.held.keys() | self.derived.keys()
        return [(-math.inf, math.inf) if p.name in idle else p.box for p in self.parameters]

    def mask(self, chosen: Collection[str], like: Tensor) -> Tensor:
        """(P,) which parameters are among these."""
        return like.new_tensor([name in chosen for name in self.names], dtype=torch.bool)

    def with_held(self, params: Tensor) -> Tensor:
        """(..., P) parameters, with the user's values in their columns."""
        if not self.held:
            return params
        values = params.new_tensor([self.held.get(name, 0.0) for name in self.names])
        return torch.where(self.mask(self.held, params), values, params)

    def check_held(self) -> None:
        for parameter in (parameter for parameter in self.parameters if parameter.name in self.held):
            name = parameter.name
            value = self.held[parameter.name]
            has_units = parameter.power or {name, parameter.group} & {*self.units, *self.origins}
            low, high = parameter.accepted if has_units or parameter.domain else (parameter.lower, parameter.upper)
            if not low <= value <= high:
                raise ValueError(f"{name} can't be held at {value:g}; it must be from {low:g} to {high:g}")
            if name in self.derived:
                raise ValueError(f"{name} can't be held, since it follows from the other parameters")
        held = Values(
            {name: torch.tensor(value, dtype=torch.float64, device="cpu") for name, value in self.held.items()}
        )
        for constraint, its in zip(self.constraints, self._through_constraints(held)[1:], strict=True):
            if fault := constraint.fault(its):
                raise ValueError(f"with these values held, {fault}")

    def _through_constraints(self, held: Values) -> list[Values]:
        """What is held on the box's side of each constraint, and then the standardized values themselves."""
        stages = [held]
        for constraint in reversed(self.constraints):
            stages.insert(0, constraint.before(stages[0]))
        return stages

    def _standardized_held(self, values: Values, summary: Values) -> list[Values]:
        held = Values({name: torch.full_like(summary.scale, value) for name, value in self.held.items()})
        if held:
            held = self._standardized(held, *self._affine(Values(values | held), summary))
        return self._through_constraints(held)

    @staticmethod
    def _standardized(p: Values, units: Mapping[str, Tensor], origins: Values) -> Values:
        return Values({name: (value - origins.get(name, 0.0)) / units.get(name, 1.0) for name, value in p.items()})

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
        first, *later = self._standardized_held(values, summary)
        values.update(first)
        for constraint, held in zip(self.constraints, later, strict=True):
            values = Values(constraint.from_box(values, self.parameters, held) | held)
        units, origins = self._affine(values, summary)
        p = Values(values | {name: values[name] * unit for name, unit in units.items()})
        p.update({name: p[name] + origin for name, origin in origins.items()})
        for name, is_unidentified in self.applied(self.unidentified, values, summary).items():
            p[name] = torch.where(is_unidentified, 0.0, p[name])
        p.update({name: torch.full_like(p[name], value) for name, value in self.held.items()})
        return Values(p | self.applied(self.derived, p, summary))

    def to_box(self, p: Values, summary: Values | None) -> Tensor:
        """(B, P) coordinates. With no summary, the values are taken as standardized already, and none as held."""
        stages = self._through_constraints(Values()) if summary is None else self._standardized_held(p, summary)
        if summary is not None:
            p = self._standardized(p, *self._affine(p, summary))
        for constraint, held in zip(reversed(self.constraints), reversed(stages[1:]), strict=True):
            p = constraint.to_box(Values(p | held), self.parameters, held)
        idle = self.held.keys() | self.derived.keys()
        return torch.stack(
            [torch.ones_like(p[q.name]) if q.name in idle else q.warped(p[q.name]) for q in self.parameters], -1
        )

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
