"""A step function over flat lists of tensors, its derivative by autograd, and the plain loop over time.

That loop is the reference for every kernel, and the fallback.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchvol.engine.windows import Windows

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


def run_eager(
    step: FlatStep, arguments: Sequence[Tensor], windows: Windows, *, total: bool, reverse: bool
) -> list[Tensor]:
    """The final carry, then the outputs, summed or stacked over time."""
    carry, streams, constants = step.split(arguments)
    steps = windows.steps
    rows = [windows.gather(stream).unbind() for stream in streams]
    history: list[Sequence[Tensor]] = []
    for time in reversed(range(steps)) if reverse else range(steps):
        inputs = [*carry, *(row[time] for row in rows), *constants]
        if windows.ragged:
            active = time < windows.length
            # Cut off, so that a NaN in a step beyond a lane's window can't reach its gradient.
            inputs = [_where(active, tensor, tensor.detach()) for tensor in inputs]
        results = step.function(*inputs)
        following = results[: len(carry)]
        outputs = results[len(carry) :]
        if windows.ragged:
            following = [_where(active, new, old) for new, old in zip(following, carry, strict=True)]
            outputs = [_where(active, output, 0.0) for output in outputs]
        carry = list(following)
        history.append(outputs)
    if history:
        stacked = [torch.stack(series) for series in zip(*(history[::-1] if reverse else history), strict=True)]
    else:
        blank = [stream.new_zeros(len(windows), *stream.shape[2:]) for stream in streams]
        stacked = [output[None][:0] for output in step.function(*carry, *blank, *constants)[len(carry) :]]
    return [*carry, *(output.sum(0) if total else output for output in stacked)]


def _where(active: Tensor, inside: Tensor, beyond: Tensor | float) -> Tensor:
    return torch.where(active.view(-1, *[1] * (inside.ndim - 1)), inside, beyond)
