"""The plain loop over time: the reference for every kernel, and the fallback."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchvol.engine.step import FlatStep
from torchvol.engine.windows import Windows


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
