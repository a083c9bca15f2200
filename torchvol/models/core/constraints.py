"""Joint constraints. Each maps coordinates with separate bounds onto the values that keep it, and back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchvol.models.core.parameters import Parameter, Values, grouped, with_groups

Parameters = Sequence[Parameter]


class Constraint(ABC):
    @abstractmethod
    def from_box(self, shares: Values, parameters: Parameters) -> Values: ...

    @abstractmethod
    def to_box(self, values: Values, parameters: Parameters) -> Values: ...

    def describe(self, name: str, is_upper: bool) -> str:
        """What a coordinate on its bound means, if that is more than the bound of its own parameter."""
        return ""


@dataclass(frozen=True)
class SumAtMostOne(Constraint):
    """Each is ≥ 0 and takes a share in [0, 1] of what those before it leave. `meaning` names their sum."""

    names: Sequence[str]
    meaning: str = ""

    def from_box(self, shares: Values, parameters: Parameters) -> Values:
        weights = Values(shares)
        left: Tensor | float = 1.0
        for name in self.names:
            weights[name], left = shares[name] * left, left * (1 - shares[name])
        return weights

    def to_box(self, values: Values, parameters: Parameters) -> Values:
        shares, used = Values(values), torch.zeros_like(next(iter(values.values())))
        for name in self.names:
            shares[name], used = torch.where(used < 1, values[name] / (1 - used), 0.0), used + values[name]
        return shares

    def describe(self, name: str, is_upper: bool) -> str:
        return f"{self.meaning or ' + '.join(self.names)} is 1" if is_upper and name in self.names else ""


@dataclass(frozen=True)
class BothSides(Constraint):
    """α ≥ 0 and α + γ ≥ 0. The coordinates are α/2 and (α + γ)/2, what gains and losses add to the persistence."""

    alpha: str
    gamma: str

    def from_box(self, shares: Values, parameters: Parameters) -> Values:
        gains, losses = shares[self.alpha], shares[self.gamma]
        return Values(shares | {self.alpha: 2 * gains, self.gamma: 2 * (losses - gains)})

    def to_box(self, values: Values, parameters: Parameters) -> Values:
        alpha, gamma = values[self.alpha], values[self.gamma]
        return Values(values | {self.alpha: alpha / 2, self.gamma: (alpha + gamma) / 2})

    def describe(self, name: str, is_upper: bool) -> str:
        return f"{self.alpha} + {self.gamma} is 0" if name == self.gamma and not is_upper else ""


@dataclass(frozen=True)
class Substitution(Constraint):
    """Any other change of variables, as two functions from grouped (B, n) values to the groups that change."""

    forward: Callable[[Values], Mapping[str, Tensor]]
    backward: Callable[[Values], Mapping[str, Tensor]]

    def from_box(self, shares: Values, parameters: Parameters) -> Values:
        return with_groups(parameters, shares, **self.forward(grouped(parameters, shares)))

    def to_box(self, values: Values, parameters: Parameters) -> Values:
        return with_groups(parameters, values, **self.backward(grouped(parameters, values)))
