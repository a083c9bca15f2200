"""Functions that need plain tensors, made to work under `torch.func`, forward-mode AD and `torch.compile`.

Each derivative is another such function, worked out by ordinary autograd on the inside. A mapped axis joins the lanes.

To `torch.compile` such a function is one operator, so a call of it makes no break in the graph.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad

from torchvol.engine.modes import plain_autograd
from torchvol.engine.step import FlatFunction, pullback

# From the arguments' shapes, those of the float64 results.
Shapes = Callable[[Sequence[torch.Size]], Sequence[Sequence[int]]]

_names: dict[Hashable, str] = {}


@dataclass(frozen=True)
class Opaque:
    """A function that treats each lane separately. `axes` says where its arguments have their lanes, and
    `result_axis` where the result of a given number has them."""

    function: FlatFunction
    axes: tuple[int, ...]
    result_axis: Callable[[int], int]

    def __call__(self, *arguments: Tensor) -> Sequence[Tensor]:
        if any(map(_functorch.is_legacy_batchedtensor, arguments)):
            return self._in_vectorized_backward(arguments)
        return _Apply.apply(self, *arguments)

    def plain(self, *arguments: Tensor) -> tuple[Tensor, ...]:
        return tuple(result.detach() for result in self.function(*(argument.detach() for argument in arguments)))

    def backward(self, wanted: Sequence[bool], results: int) -> "Opaque":
        """From (*arguments, *cotangents) to the wanted gradients."""
        chosen = [number for number, want in enumerate(wanted) if want]

        def gradients(*given: Tensor) -> list[Tensor]:
            found = pullback(self.function, wanted)(*given)[results:]
            return [found[number] for number in chosen]

        axes = (*self.axes, *map(self.result_axis, range(results)))
        return Opaque(gradients, axes, lambda number: self.axes[chosen[number]])

    def forward(self, moved: Sequence[bool]) -> "Opaque":
        """From the arguments and the tangents of those that `moved` to the results' tangents.

        The gradients are linear in the cotangents, so one more backward pass transposes them.
        """

        def tangents(*given: Tensor) -> Sequence[Tensor]:
            arguments = given[: len(moved)]
            directions = given[len(moved) :]
            zeros = [torch.zeros_like(result).requires_grad_() for result in self.plain(*arguments)]
            transposed = pullback(self.backward(moved, len(zeros)).function, [False] * len(moved) + [True] * len(zeros))
            return transposed(*arguments, *zeros, *directions)[-len(zeros) :]

        of_tangents = (axis for axis, moves in zip(self.axes, moved, strict=True) if moves)
        return Opaque(tangents, (*self.axes, *of_tangents), self.result_axis)

    def mapped(self, size: int, mapped_axes: Sequence[int | None], arguments: Sequence[Tensor]) -> list[Tensor]:
        """The results, each with the mapped axis first."""
        joined = []
        for tensor, mapped, axis in zip(arguments, mapped_axes, self.axes, strict=True):
            stacked = tensor.expand(size, *tensor.shape) if mapped is None else tensor.movedim(mapped, 0)
            joined.append(stacked.movedim(0, axis).flatten(axis, axis + 1))
        results = ((result, self.result_axis(number)) for number, result in enumerate(self(*joined)))
        return [x.unflatten(axis, (size, x.shape[axis] // size)).movedim(axis, 0) for x, axis in results]

    def _in_vectorized_backward(self, arguments: Sequence[Tensor]) -> list[Tensor]:
        """`is_grads_batched` and `vectorize=True` use an older vmap, which knows nothing of a function's own rule."""
        level = torch._C._vmapmode_increment_nesting() - 1
        torch._C._vmapmode_decrement_nesting()
        axes = [0 if _functorch.is_legacy_batchedtensor(tensor) else None for tensor in arguments]
        bare = [
            x if at is None else torch._remove_batch_dim(x, level, 0, 0) for x, at in zip(arguments, axes, strict=True)
        ]
        return [torch._add_batch_dim(result, 0, level) for result in self.mapped(len(bare[axes.index(0)]), axes, bare)]


def spread(found: Iterable[Tensor], wanted: Sequence[bool]) -> list[Tensor | None]:
    """The wanted gradients in their places, with None between."""
    remaining = iter(found)
    return [next(remaining) if want else None for want in wanted]


class _Apply(torch.autograd.Function):
    @staticmethod
    def forward(opaque: Opaque, *arguments: Tensor) -> Any:
        return opaque.plain(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.opaque, *arguments = inputs
        ctx.result_shapes = [result.shape for result in output]
        # Zeros in place of absent tangents would be differentiated too.
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*arguments)
        ctx.save_for_forward(*arguments)

    @staticmethod
    def backward(ctx: Any, *given: Tensor | None) -> Any:
        wanted = ctx.needs_input_grad[1:]
        arguments = ctx.saved_tensors
        zero = torch.zeros((), dtype=torch.float64, device=arguments[0].device)
        cotangents = [zero.expand(shape) if x is None else x for x, shape in zip(given, ctx.result_shapes, strict=True)]
        return None, *spread(ctx.opaque.backward(wanted, len(cotangents))(*arguments, *cotangents), wanted)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> Any:
        moved = [tangent is not None for tangent in tangents]
        arguments = [forward_ad.unpack_dual(argument).primal for argument in ctx.saved_tensors]
        # PyTorch turns forward mode off here, which would lose the tangents of an outer transform in silence.
        with forward_ad._set_fwd_grad_enabled(True):
            directions = (tangent for tangent in tangents if tangent is not None)
            return tuple(ctx.opaque.forward(moved)(*arguments, *directions))

    @staticmethod
    def vmap(info: Any, in_dims: Any, opaque: Opaque, *arguments: Tensor) -> Any:
        results = opaque.mapped(info.batch_size, in_dims[1:], arguments)
        return tuple(results), (0,) * len(results)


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
