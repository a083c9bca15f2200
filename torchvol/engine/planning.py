"""Lays traced steps out as programs: a plain function, a scan, a scan's gradient, and an objective."""

from collections.abc import Callable, Sequence

import numpy as np

from torchvol.engine.graph import Graph, LoweringError, Node
from torchvol.engine.log_sums import LogSums
from torchvol.engine.lowering import Nodes, elementwise
from torchvol.engine.program import Program, Sweep, flat
from torchvol.engine.step import FlatFunction, FlatStep, Shape, pullback
from torchvol.engine.trace import trace

# Beyond this, time-independent work costs more to compile than fusing it saves.
_LARGEST_FUSED_SETUP = 4000


def plan_function(function: FlatFunction, shapes: Sequence[Shape]) -> Program:
    program = Program()
    return program.finish(trace(program, function, [program.add_input(shape) for shape in shapes]))


class ForwardSweep:
    """Fills a sweep with a step that advances its carry. `lanes` is the batch size to trace with.

    The row is of the data, or in a sweep of a fixed count, the number of the step.
    """

    def __init__(self, program: Program, sweep: Sweep, step: FlatStep, fixed: Sequence[Nodes], lanes: int) -> None:
        self.program = program
        self.step = step
        self.lanes = lanes
        self.sweep = program.add_sweep(sweep)
        carried = _carry(sweep, fixed[: len(step.carry)])
        if sweep.count is None:
            row = [program.add_stream(shape, windowed=True) for shape in step.row]
        else:
            row = [np.full((), program.graph.leaf("counter", varying=True))]
        self.arguments = [*_read(carried, "current"), *row, *fixed[len(step.carry) :]]
        results = trace(program, step.function, self.arguments, lanes)
        _advance(carried, results[: len(step.carry)])
        self.final_carry = _read(carried, "final")
        self.outputs = results[len(step.carry) :]

    def differentiate(
        self, wanted: Sequence[bool], cotangents: Sequence[Nodes]
    ) -> tuple[Sweep, list[Nodes], list[Nodes], list[Nodes]]:
        """Add the backward sweep, given the cotangents of the final carry and of the outputs.

        Gives that sweep, the gradient of the initial carry, and one step's gradients of the row
        and of the constants.
        """
        count = len(self.step.carry)
        backward = self.program.add_sweep(Sweep(not self.sweep.reverse, self.sweep.count, replays=self.sweep))
        adjoint = _carry(backward, cotangents[:count])
        derivative = pullback(self.step.function, [True] * count + list(wanted[count:]))
        arguments = [*self.arguments, *_read(adjoint, "current"), *cotangents[count:]]
        gradients = trace(self.program, derivative, arguments, self.lanes)[len(cotangents) :]
        of_carry, of_row, of_constants = self.step.split(gradients)
        _advance(adjoint, of_carry)
        return backward, _read(adjoint, "final"), of_row, of_constants


def plan_scan(step: FlatStep, *, total: bool, reverse: bool, ragged: bool, lanes: int) -> Program:
    """Inputs (*carry, *constants) give the final carry, then the outputs summed or for each step."""
    program = Program(ragged, graph=Graph(is_exact=step.is_exact))
    fixed = [program.add_input(shape) for shape in (*step.carry, *step.constants)]
    forward = ForwardSweep(program, Sweep(reverse), step, fixed, lanes)
    if not total:
        forward.sweep.outputs = forward.outputs
    totals = each(forward.sweep.total, forward.outputs) if total else []
    return program.finish([*forward.final_carry, *totals])


def plan_pass(
    setup: FlatFunction,
    shapes: Sequence[Shape],
    step: FlatStep,
    summed: int,
    finish: FlatFunction,
    *,
    reverse: bool,
    ragged: bool,
) -> Program:
    """A scan between two functions. The step's first `summed` outputs are summed, and the rest are kept for each row.

    `setup(*inputs)` gives the step's (*carry, *constants), and `finish(*inputs, *last carry, *sums)` the results.
    """
    program = Program(ragged)
    inputs = [program.add_input(shape) for shape in shapes]
    forward = ForwardSweep(program, Sweep(reverse), step, _small_setup(program, setup, inputs), lanes=2)
    sums = each(LogSums(forward.sweep, forward.sweep).total, forward.outputs[:summed])
    forward.sweep.outputs = forward.outputs[summed:]
    return program.finish(trace(program, finish, [*inputs, *forward.final_carry, *sums]))


def _small_setup(program: Program, setup: FlatFunction, inputs: Sequence[Nodes]) -> list[Nodes]:
    fixed = trace(program, setup, inputs)
    if sum(bool(node.args) for node in program.graph.nodes) > _LARGEST_FUSED_SETUP:
        raise LoweringError("its set-up is too large to fuse")
    return fixed


def plan_gradient(
    step: FlatStep, wanted: Sequence[bool], *, total: bool, reverse: bool, ragged: bool, lanes: int
) -> Program:
    """As `plan_scan`, with cotangents after the inputs, or after the streams if given for each step.

    Gives the gradients of the wanted carry and constants, then those of the wanted rows.
    """
    program = Program(ragged, graph=Graph(is_exact=step.is_exact))
    fixed = [program.add_input(shape) for shape in (*step.carry, *step.constants)]
    forward = ForwardSweep(program, Sweep(reverse), step, fixed, lanes)
    cotangents = [program.add_input(shape) for shape in step.carry]
    for output in forward.outputs:
        shape = output.shape
        cotangents.append(program.add_input(shape) if total else program.add_stream(shape, windowed=False))
    backward, of_carry, of_row, of_constants = forward.differentiate(wanted, cotangents)
    want_carry, want_row, want_constants = step.split(wanted)
    backward.outputs = [nodes for nodes, want in zip(of_row, want_row, strict=True) if want]
    gradients = zip([*of_carry, *each(backward.total, of_constants)], want_carry + want_constants, strict=True)
    return program.finish([nodes for nodes, want in gradients if want])


# How an objective is differentiated. It is given the forward sweep, the set-up's results (*carry, *constants), the last
# term's gradients in the last carry and in the constants, and which inputs are wanted. It gives what to sum the step's
# term with, and the objective's gradients in the set-up's results.
Mode = Callable[[ForwardSweep, Sequence[Nodes], Sequence[Nodes], Sequence[bool]], tuple[LogSums, list[Nodes]]]


def in_reverse_mode(
    forward: ForwardSweep, fixed: Sequence[Nodes], of_end: Sequence[Nodes], wanted: Sequence[bool]
) -> tuple[LogSums, list[Nodes]]:
    """The `Mode` that goes back over the rows, and reads from a tape what the forward sweep left there."""
    step = forward.step
    count = len(step.carry)
    one = np.full((), forward.program.graph.constant(1.0))
    needed = [True] * count + [False] * len(step.row) + [True] * len(step.constants)
    backward, of_carry, _, of_constants = forward.differentiate(needed, [*of_end[:count], one])
    sums = LogSums(forward.sweep, backward)

    def summed(terms: Nodes, extra: Nodes) -> Nodes:
        return elementwise(lambda term, more: sums.total(term) + more, terms, extra)

    return sums, [*of_carry, *map(summed, of_constants, of_end[count:])]


def plan_objective(
    setup: FlatFunction,
    shapes: Sequence[Shape],
    wanted: Sequence[bool],
    step: FlatStep,
    finish: FlatFunction,
    *,
    ragged: bool,
    grouped: bool = False,
    mode: Mode = in_reverse_mode,
) -> Program:
    """The sum of a step's one output and its gradient in the wanted inputs, in a single pass.

    `setup(*inputs)` gives the step's (*carry, *constants) and is fused in with its derivative.
    So is `finish(*carry, *constants)`, whose one result for the last carry is added to the sum.
    """
    program = Program(ragged, grouped=grouped)
    inputs = [program.add_input(shape) for shape in shapes]
    fixed = _small_setup(program, setup, inputs)
    forward = ForwardSweep(program, Sweep(reverse=False), step, fixed, lanes=2)
    at_end = [*forward.final_carry, *fixed[len(step.carry) :], np.full((), program.graph.constant(1.0))]
    last, *of_end = trace(program, pullback(finish, [True] * len(fixed)), at_end)
    sums, cotangents = mode(forward, fixed, of_end, wanted)
    gradients = trace(program, pullback(setup, wanted), [*inputs, *cotangents])[len(fixed) :]
    chosen = [nodes for nodes, want in zip(gradients, wanted, strict=True) if want]
    value = elementwise(lambda term, more: sums.total(term, compensated=True) + more, forward.outputs[0], last)
    return program.finish([value, *chosen])


def each(function: Callable[[Node], Node], arrays: Sequence[Nodes]) -> list[Nodes]:
    return [elementwise(function, nodes) for nodes in arrays]


def _carry(sweep: Sweep, initial: Sequence[Nodes]) -> list[np.ndarray]:
    return [elementwise(sweep.carry, nodes) for nodes in initial]


def _read(variables: Sequence[np.ndarray], moment: str) -> list[Nodes]:
    return each(lambda variable: getattr(variable, moment), variables)


def _advance(variables: Sequence[np.ndarray], following: Sequence[Nodes]) -> None:
    for variable, node in zip((v for array in variables for v in array.flat), flat(following), strict=True):
        variable.following = node
