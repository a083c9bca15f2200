"""Runs a flat step over time, and joins its kernels to autograd."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchvol.engine import planning
from torchvol.engine.backend import NotCompiledError, compile_or_fall_back
from torchvol.engine.kernel import Kernel
from torchvol.engine.modes import is_transformed
from torchvol.engine.opaque import Opaque, spread
from torchvol.engine.step import FlatStep, pullback, run_eager, shapes
from torchvol.engine.windows import Batch, Windows
from torchvol.errors import EagerFallbackWarning, warn

T = TypeVar("T")
# The forward kernel, and the gradient's if one is needed.
_Kernels = tuple[Kernel, Kernel | None]


@dataclass(frozen=True)
class Pass:
    """How one scan goes over the data. With `needs_kernel`, a step that doesn't compile raises NotCompiledError."""

    windows: Windows
    total: bool
    reverse: bool
    backend: str
    needs_kernel: bool = False

    def compiled(self, build: Callable[[], T]) -> T | None:
        """What `build` gives, or None where the work is to be done eagerly."""
        backend = "compiled" if self.needs_kernel else self.backend
        return compile_or_fall_back(build, backend, self.windows.length.device)


class Runner:
    """Owns the kernels of one step. With `check_batch`, a step tied to the batch's size is caught."""

    def __init__(self, step: FlatStep, *, check_batch: bool = False) -> None:
        self.step = step
        self._check_batch = check_batch
        self._kernels: dict[Hashable, Kernel] = {}
        self._adjoints: dict[Hashable, Runner] = {}

    def __call__(self, arguments: Sequence[Tensor], how: Pass) -> list[Tensor]:
        """(*carry, *streams, *constants) give the final carry, then the outputs."""
        for stream in self.step.split(arguments)[1]:
            how.windows.check_inside(stream)
        if is_transformed(arguments):
            return self._run_transformed(arguments, how)
        wanted = tuple(torch.is_grad_enabled() and tensor.requires_grad for tensor in arguments)

        def plan() -> _Kernels:
            return self._kernel(how, None), self._kernel(how, wanted) if any(wanted) else None

        return self._run(how.compiled(plan), arguments, how)

    def _run_transformed(self, arguments: Sequence[Tensor], how: Pass) -> list[Tensor]:
        if how.compiled(lambda: self._kernel(how, None)) is None:
            return self._run(None, arguments, how)
        carry, streams, constants = self.step.split(arguments)
        streams, how = _private_copies(streams, how)
        return list(self.opaque(how)(*carry, *streams, *constants, how.windows.length))

    def opaque(self, how: Pass) -> Opaque:
        """The scan, of streams with a column for each lane. Its last argument is the lanes' lengths."""

        def function(*given: Tensor) -> list[Tensor]:
            return self(given[:-1], dataclasses.replace(how, windows=_own_columns(given[-1], how)))

        step = self.step
        axes = (*[0] * len(step.carry), *[1] * len(step.row), *[0] * len(step.constants), 0)
        return Opaque(function, axes, lambda number: int(number >= len(step.carry) and not how.total))

    def _run(self, kernels: _Kernels | None, arguments: Sequence[Tensor], how: Pass) -> list[Tensor]:
        carry, streams, constants = self.step.split(arguments)
        if kernels is None:
            return run_eager(self.step, arguments, how.windows, total=how.total, reverse=how.reverse)
        if kernels[1] is None:
            return kernels[0](Batch([*carry, *constants], streams, how.windows), how.backend)
        if any(stream.requires_grad for stream in streams):
            # Windows overlap. With a copy for each lane, no two threads add to one gradient.
            streams, how = _private_copies(streams, how)
        return list(_KernelFunction.apply(self, how, *kernels, *carry, *streams, *constants))

    def _kernel(self, how: Pass, wanted: tuple[bool, ...] | None) -> Kernel:
        lanes = 3 if self._check_batch and len(how.windows) == 2 else 2
        options: dict[str, Any] = {"total": how.total, "reverse": how.reverse, "ragged": how.windows.ragged}
        key = (wanted, *options.values())
        if key not in self._kernels:
            plan = planning.plan_scan if wanted is None else functools.partial(planning.plan_gradient, wanted=wanted)
            self._kernels[key] = Kernel(plan(self.step, lanes=lanes, **options))
        return self._kernels[key]

    @functools.cached_property
    def _recorder(self) -> "Runner":
        """The same step, with the carry it was given as its output."""
        count = len(self.step.carry)
        function = self.step.function
        return Runner(dataclasses.replace(self.step, function=lambda *args: [*function(*args)[:count], *args[:count]]))

    def differentiable_gradients(
        self, arguments: Sequence[Tensor], cotangents: Sequence[Tensor], wanted: tuple[bool, ...], how: Pass
    ) -> list[Tensor]:
        """Gradients that have derivatives of their own."""
        with contextlib.suppress(NotCompiledError):
            return self._backward_scan(arguments, cotangents, wanted, dataclasses.replace(how, needs_kernel=True))
        warn("second derivatives of this step can't be compiled, and run far more slowly", EagerFallbackWarning)
        whole = pullback(lambda *given: self._run(None, given, how), wanted)
        return whole(*arguments, *cotangents)[len(cotangents) :]

    def _backward_scan(
        self, arguments: Sequence[Tensor], cotangents: Sequence[Tensor], wanted: tuple[bool, ...], how: Pass
    ) -> list[Tensor]:
        """The backward sweep as a scan of its own, which can be differentiated in turn."""
        step = self.step
        count = len(self.step.carry)
        history = self._recorder(arguments, dataclasses.replace(how, total=False))[count:] if count else []
        _, streams, constants = step.split(arguments)
        streams, how = _private_copies(streams, how)
        of_outputs = list(cotangents[count:])
        if how.total:
            of_outputs = [weight.expand(how.windows.steps, *weight.shape) for weight in of_outputs]
        carry = [*cotangents[:count], *map(torch.zeros_like, constants)]
        rows = [*history, *streams, *of_outputs]
        if wanted not in self._adjoints:
            adjoint = FlatStep(
                _adjoint_step(step, wanted), shapes(carry), shapes(rows, 2), step.constants, step.is_exact
            )
            self._adjoints[wanted] = Runner(adjoint)
        results = self._adjoints[wanted](
            [*carry, *rows, *constants], dataclasses.replace(how, total=False, reverse=not how.reverse)
        )
        of_streams = iter(results[len(carry) :])
        of_rows = [
            next(of_streams) if want else stream for stream, want in zip(streams, step.split(wanted)[1], strict=True)
        ]
        return [*results[:count], *of_rows, *results[count : len(carry)]]


def _own_columns(length: Tensor, how: Pass) -> Windows:
    return dataclasses.replace(Windows.leading(length), ragged=how.windows.ragged)


def _private_copies(streams: Sequence[Tensor], how: Pass) -> tuple[list[Tensor], Pass]:
    """(steps, B, ...) streams. Where the lanes have their own columns already, those are views."""
    windows = how.windows
    start = how.windows.common_start
    if start is None:
        streams = [windows.gather(stream) for stream in streams]
    else:
        wanted = (windows.steps, len(windows))
        streams = [x if x.shape[:2] == wanted else x[start : start + windows.steps, : len(windows)] for x in streams]
    return streams, how if start == 0 else dataclasses.replace(how, windows=windows.of_own_columns())


def _adjoint_step(step: FlatStep, wanted: Sequence[bool]) -> Any:
    """Carries (adjoint, gradients of the constants) back over rows of (carry, row, output cotangents)."""
    count = len(step.carry)
    fixed = len(step.constants)
    derivative = pullback(step.function, [True] * count + list(wanted[count:]))

    def function(*arguments: Tensor) -> list[Tensor]:
        adjoint = arguments[:count]
        sums = arguments[count : count + fixed]
        row = arguments[count + fixed : len(arguments) - fixed]
        constants = arguments[len(arguments) - fixed :]
        primal = row[: count + len(step.row)]
        weights = row[count + len(step.row) :]
        results = derivative(*primal, *constants, *adjoint, *weights)
        of_carry, of_row, of_constants = step.split(results[count + len(weights) :])
        of_row = [gradient for gradient, want in zip(of_row, step.split(wanted)[1], strict=True) if want]
        return [*of_carry, *map(torch.add, sums, of_constants), *of_row]

    return function


class _KernelFunction(torch.autograd.Function):
    """Saves only its inputs. The backward kernel replays the forward sweep one block at a time."""

    @staticmethod
    def forward(ctx: Any, runner: Runner, how: Pass, kernel: Kernel, gradient: Kernel, *arguments: Tensor) -> Any:
        ctx.runner = runner
        ctx.how = how
        ctx.gradient = gradient
        ctx.save_for_backward(*arguments)
        carry, streams, constants = runner.step.split(arguments)
        return tuple(kernel(Batch([*carry, *constants], streams, how.windows), how.backend))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        runner = ctx.runner
        how = ctx.how
        arguments = ctx.saved_tensors
        wanted = ctx.needs_input_grad[4:]
        if is_transformed(cotangents):
            carry, streams, constants = runner.step.split(arguments)
            streams, how = _private_copies(streams, how)
            backward = runner.opaque(how).backward([*wanted, False], len(cotangents))
            found = backward(*carry, *streams, *constants, how.windows.length, *cotangents)
            return (None,) * 4 + tuple(spread(found, wanted))
        if torch.is_grad_enabled():
            gradients = runner.differentiable_gradients(arguments, cotangents, wanted, how)
            return (None,) * 4 + tuple(g if want else None for g, want in zip(gradients, wanted, strict=True))
        carry, streams, constants = runner.step.split(arguments)
        per_lane = len(cotangents) if how.total else len(carry)
        inputs = [*carry, *constants, *cotangents[:per_lane]]
        results = iter(ctx.gradient(Batch(inputs, [*streams, *cotangents[per_lane:]], how.windows), how.backend))
        want_carry, want_rows, want_constants = runner.step.split(wanted)
        of_carry, of_constants, of_rows = (spread(results, group) for group in (want_carry, want_constants, want_rows))
        return (None,) * 4 + (*of_carry, *of_rows, *of_constants)
