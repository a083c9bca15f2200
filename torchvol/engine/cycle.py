"""An optimizer's loop, in which each lane evaluates, steps and stops by itself. Where it can be, it is one launch."""

import functools
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchvol.engine import planning, tree
from torchvol.engine.backend import compile_or_fall_back, remember
from torchvol.engine.cpu.kernel import launch
from torchvol.engine.cuda.kernel import CudaKernel
from torchvol.engine.cuda.libraries import NoKernelError
from torchvol.engine.first_use import Comparison
from torchvol.engine.kernel import Kernel, on_gpu_or_cpu
from torchvol.engine.step import FlatFunction, shapes
from torchvol.engine.summed_scan import SummedScan
from torchvol.engine.windows import Batch

# Points (n, P) and the numbers of their problems (n,) give values (n,) and gradients (n, P).
Objective = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

_STEPS_BETWEEN_WAITS = 4
# The first-use check follows a cycle for a trip for each coordinate, which measure a Hessian, and for so many more.
_FURTHER_TRIPS_CHECKED = 4


def fits_one_launch(objective: Objective) -> bool:
    """Whether the objective can be part of a cycle's kernel, as it must be to run in float32."""
    return isinstance(objective, SummedScan) and objective.whole_kernel is not None


def run_cycle(
    objective: Objective,
    step: FlatFunction,
    problems: Tensor,
    size: int,
    state: Tensor,
    constants: Sequence[Tensor],
    *,
    most_trips: int,
    backend: str,
    in_float32: bool = False,
) -> Tensor:
    """Evaluate and step for as long as a lane goes on, and give the last state.

    Args:
        step: `step(value, gradient, going, state, *constants)` gives the next (going, state). `going` (B,) counts the
            trips that a lane has left, so the step lowers it by 1, or to 0. The step must be the same object each
            time, since it is the key of its kernel.
        problems: (B,) the objective's problem for each lane.
        size: How many of the state's last columns are the point to evaluate.
        state: (B, columns). It is overwritten.
        constants: Each (B, ...).
        most_trips: The most evaluations that a lane may take.
        backend: Of the step. The objective has its own.
        in_float32: Is a wish, which only a single launch can meet.
    """
    going = state.new_full((len(state),), most_trips)

    def plan_step() -> Kernel:
        given = ((), (size,), *shapes([going, state, *constants]))
        return remember((step, given), lambda: Kernel(planning.plan_function(step, given)))

    step_kernel = compile_or_fall_back(plan_step, backend, state.device)
    if step_kernel is None:
        return _on_host(objective, lambda given: step(*given), problems, size, going, state, constants)
    if not fits_one_launch(objective):
        return _on_host(
            objective, lambda given: step_kernel(Batch(given), backend), problems, size, going, state, constants
        )

    assert isinstance(objective, SummedScan)
    assert objective.whole_kernel is not None
    pair = objective.whole_kernel, step_kernel
    streams = objective.streams
    if in_float32:
        pair = pair[0].in_float32, pair[1].in_float32
        streams = objective.float32_streams
    fixed, windows = objective.select(problems)
    cycle = remember(pair, lambda: _Cycle(*pair))
    return cycle(Batch([going, state, *constants, *fixed], streams, windows), most_trips, backend)


class _Cycle:
    """The objective and the step as one kernel. They pass values on by sharing tensors.

    A batch's inputs are `going`, the state, the step's constants, and the objective's.
    """

    def __init__(self, objective: Kernel, step: Kernel) -> None:
        self._objective = objective
        self._step = step
        (self._size,) = objective.program.inputs[0]
        # The step's inputs but for the value and the gradient.
        self._n_of_step = len(step.program.inputs) - 2

    @functools.cached_property
    def _cuda(self) -> CudaKernel:
        return CudaKernel.of([self._objective.gpu_program, self._step.gpu_program])

    def __call__(self, batch: Batch, most_trips: int, backend: str) -> Tensor:
        """The last state."""

        def run(batch: Batch) -> list[Tensor]:
            self._run(batch, most_trips)
            return [batch.inputs[1]]

        if batch.device.type == "cpu":
            return run(batch)[0]
        return on_gpu_or_cpu(self._cuda, run, self._compare, batch, backend)[0]

    def _of_objective(self, batch: Batch) -> Batch:
        return Batch([batch.inputs[1][:, -self._size :], *batch.inputs[self._n_of_step :]], *batch[1:])

    def _run(self, batch: Batch, trips: int, *, cut_up: bool = False) -> Sequence[Tensor]:
        """Advance `going` and the state in place, and give the last value and gradient. Only a GPU counts `trips`."""
        going, state, *_ = batch.inputs
        first = self._objective.bind(self._of_objective(batch))
        second = self._step.bind(Batch([*first.results, *batch.inputs[: self._n_of_step]]), [going, state])
        if batch.device.type == "cpu":
            launch([self._objective.cpu, self._step.cpu], [first, second], len(going), batch.windows, going)
        else:
            self._cuda([first, second], len(going), batch.windows, going, trips, cut_up)
        return first.results

    def _compare(self, on_gpu: Batch, on_cpu: Batch) -> Iterator[Comparison]:
        """For the first-use check: the objective by itself, then the step trip by trip, and then the loop.

        The CPU takes each step from the GPU's own value, gradient and state, so rounding errors don't pile up.
        """
        trips = self._size + _FURTHER_TRIPS_CHECKED
        going, state, *others = on_gpu.inputs
        # Every fourth lane runs out of trips early.
        going.fill_(trips)[::4] = 2
        whole, in_parts = (on_gpu._replace(inputs=[going.clone(), state.clone(), *others]) for _ in range(2))
        constants = on_cpu.inputs[2 : self._n_of_step]
        for trip in range(trips):
            before = [going.cpu(), state.cpu()]
            evaluated = [tensor.cpu() for tensor in self._run(on_gpu, 1)]
            if not trip:
                at_start = self._of_objective(on_cpu)
                of_cpu = self._objective.run(at_start), self._objective.second_opinion(at_start)
                yield from map(Comparison, ("the likelihood", "the gradient"), evaluated, *of_cpu)
            went = before[0] > 0
            stepped = tree.where(went, tuple(self._step.run(Batch([*evaluated, *before, *constants]))), tuple(before))
            for found, wanted in zip((going, state), stepped, strict=True):
                yield Comparison("the optimizer's step", found.cpu(), wanted, None)
        self._run(whole, trips)
        self._run(in_parts, trips, cut_up=True)
        if not all(torch.equal(batch.inputs[1].nan_to_num(), state.nan_to_num()) for batch in (whole, in_parts)):
            raise NoKernelError("its kernel disagrees with itself when its steps are cut into other launches")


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
    unwatched = _STEPS_BETWEEN_WAITS - 1 if going.is_cuda else 0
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
