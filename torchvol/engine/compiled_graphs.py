"""Opaque functions as operators, so that `torch.compile` takes a call of one without a break in its graph."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchvol.engine.modes import plain_autograd
from torchvol.engine.opaque import Opaque, spread

# From the arguments' shapes, those of the float64 results.
Shapes = Callable[[Sequence[torch.Size]], Sequence[Sequence[int]]]

_names: dict[Hashable, str] = {}
_named: dict[str, tuple[Opaque, Shapes]] = {}


def register(key: Hashable, description: str, opaque: Opaque, shapes: Shapes) -> str:
    """A name for `torch.ops.torchvol.call`. It holds the description, since compiled graphs are cached by it."""
    _define_operators()
    name = _names.setdefault(key, f"{description} #{len(_names)}")
    _named[name] = opaque, shapes
    return name


def _call(name: str, arguments: list[Tensor]) -> list[Tensor]:
    return [result.clone(memory_format=torch.contiguous_format) for result in _named[name][0].plain(*arguments)]


def _gradients(name: str, wanted: list[bool], given: list[Tensor]) -> list[Tensor]:
    backward = _named[name][0].backward(wanted, len(given) - len(wanted))
    # An operator runs below autograd, which these gradients need.
    with plain_autograd():
        return [found.clone(memory_format=torch.contiguous_format) for found in backward.plain(*given)]


@functools.cache
def _define_operators() -> None:
    # PyTorch 2.6 can't infer a schema from `list[Tensor]`.
    define: Any = functools.partial(torch.library.custom_op, mutates_args=())
    call = define("torchvol::call", _call, schema="(str name, Tensor[] arguments) -> Tensor[]")
    gradients = define(
        "torchvol::gradients", _gradients, schema="(str name, bool[] wanted, Tensor[] given) -> Tensor[]"
    )

    @call.register_fake
    def _(name: str, arguments: list[Tensor]) -> list[Tensor]:
        return [arguments[0].new_empty(shape) for shape in _named[name][1]([tensor.shape for tensor in arguments])]

    @gradients.register_fake
    def _(name: str, wanted: list[bool], given: list[Tensor]) -> list[Tensor]:
        return [tensor.new_empty(tensor.shape) for tensor, want in zip(given, wanted, strict=False) if want]

    def remember(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.name, arguments = inputs
        ctx.wanted = [argument.requires_grad for argument in arguments]
        ctx.save_for_backward(*arguments)

    def backward(ctx: Any, cotangents: list[Tensor]) -> Any:
        return None, spread(gradients(ctx.name, ctx.wanted, [*ctx.saved_tensors, *cotangents]), ctx.wanted)

    call.register_autograd(backward, setup_context=remember)
