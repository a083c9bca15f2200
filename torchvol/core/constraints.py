"""Joint constraints. Each maps coordinates with separate bounds onto the values that keep it, and back.

`held` has the values that some parameters must end with. Their own coordinates are ignored.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchvol.core.parameters import Parameter, Values, grouped, with_groups

Parameters = Sequence[Parameter]


class Constraint(ABC):
    @abstractmethod
    def from_box(self, shares: Values, parameters: Parameters, held: Values) -> Values: ...

    @abstractmethod
    def to_box(self, values: Values, parameters: Parameters, held: Values) -> Values: ...

    def before(self, held: Values) -> Values:
        """What is held on the box's side of this constraint."""
        return held

    def fault(self, held: Values) -> str:
        """Why one set of held values can't keep it, if so."""
        return ""

    def describe(self, name: str, is_upper: bool) -> str:
        """What a coordinate on its bound means, if that is more than the bound of its own parameter."""
        return ""


@dataclass(frozen=True)
class SumAtMostOne(Constraint):
    """Each is ≥ 0 and takes a share in [0, 1] of what those before it leave. `meaning` names their sum."""

    names: Sequence[str]
    meaning: str = ""

    def _taken(self, held: Values) -> Tensor | float:
        return sum((held[name] for name in self.names if name in held), 0.0)

    def from_box(self, shares: Values, parameters: Parameters, held: Values) -> Values:
        weights = Values(shares)
        left = 1.0 - self._taken(held)
        for name in (name for name in self.names if name not in held):
            weights[name] = shares[name] * left
            left = left * (1 - shares[name])
        return weights

    def to_box(self, values: Values, parameters: Parameters, held: Values) -> Values:
        shares = Values(values)
        used = torch.zeros_like(next(iter(values.values()))) + self._taken(held)
        for name in (name for name in self.names if name not in held):
            shares[name] = torch.where(used < 1, values[name] / (1 - used), 0.0)
            used = used + values[name]
        return shares

    def fault(self, held: Values) -> str:
        taken = float(self._taken(held))
        return f"{self._sum} would be at least {taken:g}, and must be at most 1" if taken > 1 + 1e-12 else ""

    @property
    def _sum(self) -> str:
        return self.meaning or " + ".join(self.names)

    def describe(self, name: str, is_upper: bool) -> str:
        return f"{self._sum} is 1" if is_upper and name in self.names else ""


@dataclass(frozen=True)
class BothSides(Constraint):
    """α ≥ 0 and α + γ ≥ 0. The coordinates are α/2 and (α + γ)/2, what gains and losses add to the persistence.

    Where γ alone is held, it adds |γ|/2, and α's coordinate is its excess over the least that γ allows.
    """

    alpha: str
    gamma: str

    def _least_alpha(self, held: Values) -> Tensor | None:
        return (-held[self.gamma]).clamp(min=0) if self.gamma in held and self.alpha not in held else None

    def from_box(self, shares: Values, parameters: Parameters, held: Values) -> Values:
        gains = shares[self.alpha]
        losses = shares[self.gamma]
        if (least := self._least_alpha(held)) is not None:
            return Values(shares | {self.alpha: least + gains})
        return Values(shares | {self.alpha: 2 * gains, self.gamma: 2 * (losses - gains)})

    def to_box(self, values: Values, parameters: Parameters, held: Values) -> Values:
        alpha = values[self.alpha]
        gamma = values[self.gamma]
        if (least := self._least_alpha(held)) is not None:
            return Values(values | {self.alpha: alpha - least})
        return Values(values | {self.alpha: alpha / 2, self.gamma: (alpha + gamma) / 2})

    def before(self, held: Values) -> Values:
        if self._least_alpha(held) is not None:
            return Values(held | {self.gamma: held[self.gamma].abs() / 2})
        if self.alpha not in held:
            return held
        losses = {self.gamma: (held[self.alpha] + held[self.gamma]) / 2} if self.gamma in held else {}
        return Values(held | losses | {self.alpha: held[self.alpha] / 2})

    def fault(self, held: Values) -> str:
        is_negative = self.alpha in held and self.gamma in held and held[self.alpha] + held[self.gamma] < 0
        return f"{self.alpha} + {self.gamma} would be negative" if is_negative else ""

    def describe(self, name: str, is_upper: bool) -> str:
        return f"{self.alpha} + {self.gamma} is 0" if name == self.gamma and not is_upper else ""


Limits = Callable[[Values], tuple[Tensor | float, Tensor | float]]


@dataclass(frozen=True)
class Ranges(Constraint):
    """In turn, each takes a share in [0, 1] of a range that depends on those before it and on those held.

    `rule` states the constraint, and `meanings` has, for some names, what their lower and upper ends mean.
    """

    limits: Mapping[str, Limits]
    rule: str
    meanings: Mapping[str, tuple[str, str]]

    def from_box(self, shares: Values, parameters: Parameters, held: Values) -> Values:
        known = Values(held)
        for name in (name for name in self.limits if name not in held):
            low, high = self.limits[name](known)
            known[name] = low + shares[name] * (high - low)
        return Values(shares | known)

    def to_box(self, values: Values, parameters: Parameters, held: Values) -> Values:
        known = Values(held)
        shares = Values(values)
        for name in (name for name in self.limits if name not in held):
            low, high = (torch.zeros_like(values[name]) + end for end in self.limits[name](known))
            shares[name] = torch.where(high > low, (values[name] - low) / (high - low), 0.0).clamp(0, 1)
            known[name] = low + shares[name] * (high - low)
        return shares

    def fault(self, held: Values) -> str:
        known = Values({name: value.reshape(1) for name, value in held.items()})
        for name in self.limits if held.keys() & self.limits.keys() else ():
            low, high = self.limits[name](known)
            value = known.setdefault(name, next(iter(known.values())) * 0 + (low + high) / 2)
            if not low - 1e-12 <= value <= high + 1e-12:
                return f"there is no way to keep {self.rule}"
        return ""

    def describe(self, name: str, is_upper: bool) -> str:
        return self.meanings.get(name, ("", ""))[is_upper]


@dataclass(frozen=True)
class Substitution(Constraint):
    """Any other change of variables, as two functions from grouped (B, n) values to the groups that change."""

    forward: Callable[[Values], Mapping[str, Tensor]]
    backward: Callable[[Values], Mapping[str, Tensor]]

    def from_box(self, shares: Values, parameters: Parameters, held: Values) -> Values:
        return with_groups(parameters, shares, **self.forward(grouped(parameters, shares)))

    def to_box(self, values: Values, parameters: Parameters, held: Values) -> Values:
        return with_groups(parameters, values, **self.backward(grouped(parameters, values)))
