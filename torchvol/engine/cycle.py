"""An optimizer's loop, in which each lane evaluates, steps and stops by itself. Where it can be, it is one launch."""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchvol.engine import first_use, planning, tree
from torchvol.engine import kernel as kernels
from torchvol.engine.backend import compile_or_fall_back, remember
from torchvol.engine.cuda.kernel import CudaKernel
from torchvol.engine.kernel import Kernel
from torchvol.engine.step import FlatFunction, shapes
from torchvol.engine.summed_scan import SummedScan
from torchvol.engine.windows import Windows

# Points (n, P) and the numbers of their problems (n,) give values (n,) and gradients (n, P).
Objective = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

_STEPS_BETWEEN_WAITS = 4
# On a GPU, a cycle whose objective has more nodes than this takes too long to compile.
_LARGEST_IN_GPU_CYCLE = 8000


def fits_one_launch(objective: Objective, device: torch.device) -> bool:
    """Whether the objective can be part of a cycle's kernel, as it must be to run in float32."""
    if not isinstance(objective, SummedScan) or (kernel := objective.whole_kernel) is None:
        return False
    return not kernels.uses_triton(device) or kernel.program.size <= _LARGEST_IN_GPU_CYCLE


def run_cycle(
    objective: Objective,
    step: FlatFunction,
    problems: Tensor,
    size: int,
    going: Tensor,
    state: Tensor,
    constants: Sequence[Tensor],
    *,
    backend: str,
    in_float32: bool = False,
) -> Tensor:
    """Evaluate and step for as long as a lane's `going` is positive, and give the last state.

    Args:
        step: `step(value, gradient, going, state, *constants)` gives the next (going, state), with `going` at least
            1 lower. It must be the same object each time, since it is the key of its kernel.
        problems: (B,) the objective's problem for each lane.
        size: How many of the state's last columns are the point to evaluate.
        going: (B,) the most evaluations that each lane may take. It is overwritten, and so is the state.
        state: (B, columns).
        constants: Each (B, ...).
        backend: Of the step. The objective has its own.
        in_float32: Is a wish, which only a single launch can meet.
    """

    def plan_step() -> Kernel:
        given = ((), (size,), *shapes([going, state, *constants]))
        return remember((step, given), lambda: Kernel(planning.plan_function(step, given)))

    def in_one_launch() -> Tensor:
        assert isinstance(objective, SummedScan)
        assert objective.whole_kernel is not None
        assert step_kernel is not None
        pair = objective.whole_kernel, step_kernel
        streams = objective.streams
        if in_float32:
            pair = pair[0].in_float32, pair[1].in_float32
            streams = objective.float32_streams
        fixed, windows = objective.select(problems)
        cycle = remember(pair, lambda: _Cycle(*pair))
        return cycle([going, state, *constants, *fixed], streams, windows)

    def checked_step() -> Kernel:
        assert step_kernel is not None
        step_kernel.check_on_first_use([going, state[:, -size:], going, state, *constants])
        return step_kernel

    device = state.device
    step_kernel = compile_or_fall_back(plan_step, backend, device)
    if step_kernel is not None and fits_one_launch(objective, device):
        last_state = compile_or_fall_back(in_one_launch, backend, device)
        if last_state is not None:
            return last_state
    compiled_step = step_kernel and compile_or_fall_back(checked_step, backend, device)
    advance = compiled_step or (lambda given: step(*given))
    return _on_host(objective, advance, problems, size, going, state, constants)


class _Cycle:
    """The objective and the step as one launch. They pass values on by sharing tensors."""

    def __init__(self, objective: Kernel, step: Kernel) -> None:
        self._objective = objective
        self._step = step

    @functools.cached_property
    def _cuda(self) -> CudaKernel:
        return CudaKernel.of([self._objective.program, self._step.program])

    def __call__(self, inputs: Sequence[Tensor], streams: Sequence[Tensor], windows: Windows) -> Tensor:
        """The inputs are `going`, the state, the step's constants, and the objective's."""
        on_gpu = kernels.uses_triton(inputs[0].device)
        if on_gpu:
            kernels.check_once(self._cuda, first_use.Case(inputs, streams, windows), self._a_few_times)
        return self._run(inputs, streams, windows, on_gpu)

    def _run(
        self, inputs: Sequence[Tensor], streams: Sequence[Tensor], windows: Windows | None, on_gpu: bool
    ) -> Tensor:
        going, state, *_ = inputs
        (size,) = self._objective.program.inputs[0]
        count = len(self._step.program.inputs) - 2
        first = self._objective.bind([state[:, -size:], *inputs[count:]], streams, windows)
        second = self._step.bind([*first.results, *inputs[:count]], (), None, [going, state])
        if on_gpu:
            self._cuda([first, second], len(going), windows, going)
        else:
            kernels.launch([self._objective.cpu, self._step.cpu], [first, second], len(going), windows, going)
        return state

    def _a_few_times(
        self, inputs: Sequence[Tensor], streams: Sequence[Tensor], windows: Windows | None, on_gpu: bool
    ) -> list[Tensor]:
        """For the first-use check: lanes go round from zero to two times."""
        going = torch.arange(len(inputs[0]), dtype=torch.float64, device=inputs[0].device) % 3
        return [self._run([going, *inputs[1:]], streams, windows, on_gpu), going]


def _on_host(
    objective: Objective,
    advance: Callable[[Sequence[Tensor]], Sequence[Tensor]],
    problems: Tensor,
    size: int,
    going: Tensor,
    state: Tensor,
    constants: Sequence[Tensor],
) -> Tensor:
    """The same loop in Python, for an objective that is more than one kernel."""
    last_state = state.clone()
    live = torch.arange(len(problems), device=problems.device)
    # Asking which lanes are done makes the host wait for a GPU, so there finished lanes idle for a while.
    unwatched = _STEPS_BETWEEN_WAITS - 1 if kernels.uses_triton(going.device) else 0
    while True:
        if not going.all():
            last_state.index_copy_(0, live, state)
            kept = going.nonzero()[:, 0]
            if not len(kept):
                return last_state
            live, problems, going, state, constants = tree.take((live, problems, going, state, constants), kept)
        going, state = advance([*objective(state[:, -size:], problems), going, state, *constants])
        for _ in range(unwatched):
            following = advance([*objective(state[:, -size:], problems), going, state, *constants])
            going, state = tree.where(going > 0, tuple(following), (going, state))
