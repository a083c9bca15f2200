"""A step function over flat lists of tensors, and its derivative by autograd."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

FlatFunction = Callable[..., Sequence[Tensor]]
Shape = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class FlatStep:
    """function(*carry, *row, *constants) gives (*carry, *outputs). Shapes leave out time and batch.

    A user's step `is_exact`: its kernel must round as PyTorch does, since nothing is known of what it branches on.
    """

    function: FlatFunction
    carry: tuple[Shape, ...]
    row: tuple[Shape, ...]
    constants: tuple[Shape, ...]
    is_exact: bool = False

    def split(self, arguments: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
        """Anything ordered as the function's arguments, as (carry, row, constants)."""
        first = len(self.carry)
        second = len(self.carry) + len(self.row)
        return list(arguments[:first]), list(arguments[first:second]), list(arguments[second:])


def shapes(tensors: Sequence[Tensor], leading: int = 1) -> tuple[Shape, ...]:
    return tuple([tuple(tensor.shape)[leading:] for tensor in tensors])


def pullback(function: FlatFunction, wanted: Sequence[bool]) -> Callable[..., list[Tensor]]:
    """A function of (*inputs, *cotangents) that gives (*results, *gradients).

    There is a cotangent for each result and a gradient for each input, zero where not `wanted`.
    The gradients can be differentiated again.
    """

    def differentiated(*arguments: Tensor) -> list[Tensor]:
        inputs = list(arguments[: len(wanted)])
        cotangents = arguments[len(wanted) :]
        nested = any(argument.requires_grad for argument in arguments)
        with torch.enable_grad():
            chosen = [index for index, want in enumerate(wanted) if want]
            for index in chosen:
                # An alias makes this a partial derivative even if one input was computed from another.
                tensor = inputs[index]
                inputs[index] = tensor.view_as(tensor) if tensor.requires_grad else tensor.detach().requires_grad_()
            results = function(*inputs)
            # Passing the cotangents as grad_outputs would import SymPy, which takes half a second.
            weighted = [(result * weight).sum() for result, weight in zip(results, cotangents, strict=True)]
            total = torch.stack(weighted).sum()
            gradients = [torch.zeros_like(tensor) for tensor in inputs]
            if total.requires_grad and chosen:
                sources = [inputs[index] for index in chosen]
                found = torch.autograd.grad(total, sources, create_graph=nested, allow_unused=True)
                for index, gradient in zip(chosen, found, strict=True):
                    gradients[index] = gradients[index] if gradient is None else gradient
        return [*results, *gradients]

    return differentiated
