"""An optimizer's inner loop: each lane evaluates, steps and stops by itself, in one kernel call where it can."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchvol.engine import tree
from torchvol.engine.backend import compile_or_fall_back, remember
from torchvol.engine.fused import SummedScan, flat_kernel
from torchvol.engine.kernel import Cycle, Kernel, uses_triton
from torchvol.engine.trace import FlatFunction
from torchvol.engine.windows import Windows

# Points (n, P) and the numbers of their problems (n,) give values (n,) and gradients (n, P).
Objective = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

_STEPS_BETWEEN_SYNCS = 4
# On a GPU a cycle compiles the objective a second time, which beyond this many nodes takes too long.
_LARGEST_IN_GPU_CYCLE = 8000


def alternate(
    objective: Objective,
    step: FlatFunction,
    problems: Tensor,
    evaluated: tuple[Tensor, Tensor],
    state: Sequence[Tensor],
    constants: Sequence[Tensor],
    backend: str,
) -> list[Tensor]:
    """Each lane's last state. `evaluated` is the objective at its first point.

    `step(value, gradient, *state, *constants)` gives (going, *state). The state begins with the next point and the
    (B,) count of the steps that are left, and `going` must be 0 once that count is below 0.
    """
    arguments = [*evaluated, *state, *constants]
    kernel = flat_kernel(step, arguments, backend)
    advance = (lambda given: step(*given)) if kernel is None else kernel
    going, *state = advance(arguments)
    if kernel is not None and isinstance(objective, SummedScan) and _fits_a_cycle(objective.whole_kernel, going):
        loop = _InKernel(objective, kernel, problems, len(state))
        if compile_or_fall_back(lambda: loop.checked([going, *state, *constants]), backend, going.device):
            return loop.run([going, *state, *constants, *loop.fixed], loop.windows)
    return _on_host(objective, advance, problems, going, state, constants)


def _fits_a_cycle(objective: Kernel | None, like: Tensor) -> bool:
    if objective is None:
        return False
    return not uses_triton(like.device) or len(objective.program.graph.nodes) <= _LARGEST_IN_GPU_CYCLE


class _InKernel:
    def __init__(self, objective: SummedScan, step: Kernel, problems: Tensor, state_count: int) -> None:
        kernels = objective.whole_kernel, step
        self.cycle = remember(kernels, lambda: Cycle(*kernels))  # type: ignore[arg-type]
        self.fixed, self.windows = objective.select(problems)
        self._streams, self._state_count = objective.streams, state_count

    def _split(self, tensors: Sequence[Tensor]) -> tuple[Tensor, list[Tensor], list[Tensor], list[Tensor]]:
        """`going`, the state, the step's constants, and the objective's."""
        going, *rest = tensors
        first, second = self._state_count, len(rest) - len(self.fixed)
        return going, rest[:first], rest[first:second], rest[second:]

    def run(self, tensors: Sequence[Tensor], windows: Windows) -> list[Tensor]:
        """The state is changed in place."""
        (going, state, constants, fixed), (evaluate, step) = self._split(tensors), self.cycle.kernels
        first = evaluate.bind([state[0], *fixed], self._streams, windows)
        second = step.bind([*first.results, *state, *constants], (), None, [going, *state])
        self.cycle([first, second], windows, going)
        return state

    def checked(self, tensors: Sequence[Tensor]) -> bool:
        self.cycle.vouch([*tensors, *self.fixed], self.windows, self._small_case)
        return True

    def _small_case(self, tensors: list[Tensor], windows: Windows, compiled: bool) -> list[Tensor]:
        """The two kernels have been checked alone. Here lanes go round them from zero to two times."""
        going, state, constants, fixed = self._split([tensor.clone() for tensor in tensors])
        (evaluate, step), lanes = self.cycle.kernels, torch.arange(len(going), device=going.device)
        going, state[1] = (lanes % 3).double(), (lanes % 3 - 1).double()
        if compiled:
            return self.run([going, *state, *constants, *fixed], windows)

        def objective(point: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = evaluate([point, *(tensor[rows] for tensor in fixed)], self._streams, windows[rows])
            return value, gradient

        return _on_host(objective, step, lanes, going, state, constants)


def _on_host(
    objective: Objective,
    advance: Callable[[Sequence[Tensor]], Sequence[Tensor]],
    problems: Tensor,
    going: Tensor,
    state: Sequence[Tensor],
    constants: Sequence[Tensor],
) -> list[Tensor]:
    ended, live = [tensor.clone() for tensor in state], torch.arange(len(problems), device=problems.device)
    # Asking which lanes are done makes the host wait for a GPU, so there finished lanes idle for a while.
    unwatched = _STEPS_BETWEEN_SYNCS - 1 if uses_triton(going.device) else 0
    while True:
        if not going.all():
            for whole, part in zip(ended, state, strict=True):
                whole.index_copy_(0, live, part)
            if not len(kept := going.nonzero()[:, 0]):
                return ended
            live, problems = live[kept], problems[kept]
            state, constants = ([tensor.index_select(0, kept) for tensor in group] for group in (state, constants))
        going, *state = advance([*objective(state[0], problems), *state, *constants])
        for _ in range(unwatched):
            still, *later = advance([*objective(state[0], problems), *state, *constants])
            state, going = tree.where(going > 0, later, state), going * still
