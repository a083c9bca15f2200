"""An objective's gradient in forward mode: the derivatives of the carry are carried along with it.

That needs no tape and no second sweep, but a variable for each pair of a carried value and a source that moves it. The
sources are the elements of the first carry and of the constants. The step's Jacobian comes from autograd, as in
reverse mode.
"""

from collections.abc import Sequence

import numpy as np

from torchvol.engine.graph import Node
from torchvol.engine.log_sums import LogSums
from torchvol.engine.lowering import Nodes, elementwise
from torchvol.engine.planning import ForwardSweep
from torchvol.engine.program import flat, needed_through_loops
from torchvol.engine.step import pullback
from torchvol.engine.trace import trace


def in_forward_mode(
    forward: ForwardSweep, fixed: Sequence[Nodes], of_end: Sequence[Nodes], wanted: Sequence[bool]
) -> tuple[LogSums, list[Nodes]]:
    """A `planning.Mode`."""
    sweep = forward.sweep
    graph = forward.program.graph
    zero = graph.constant(0.0)
    n_carried = len(sweep.variables)
    sources = flat(fixed)
    free = [number for number, node in enumerate(sources) if _depends_on_inputs(node, wanted)]
    *of_carry, of_term = _jacobian(forward)

    # tangent[i, j] is the derivative of carried value i in source j. Those that are always 0 are left out.
    moved = {(j, j) for j in free if j < n_carried}
    moved |= {(i, j) for i, row in enumerate(of_carry) for j in free if j >= n_carried and not row[j].equals(0)}
    while more := {(i, j) for k, j in moved for i, row in enumerate(of_carry) if not row[k].equals(0)} - moved:
        moved |= more
    tangent = {(i, j): sweep.carry(graph.constant(float(i == j))) for i, j in sorted(moved)}
    current = {pair: variable.current for pair, variable in tangent.items()}
    final = {pair: variable.final for pair, variable in tangent.items()}

    def chain_rule(partials: Sequence[Node], tangents: dict[tuple[int, int], Node], source: int) -> Node:
        """The derivative in a source, from the partial derivatives in the carried values and in the constants."""
        direct = partials[source] if source >= n_carried else zero
        return sum((partials[i] * slope for (i, j), slope in tangents.items() if j == source), direct)

    for (i, j), variable in tangent.items():
        variable.following = chain_rule(of_carry[i], current, j)
    sums = LogSums(sweep, sweep)
    totals = {j: sums.total(chain_rule(of_term, current, j)) + chain_rule(flat(of_end), final, j) for j in free}
    gradient = (totals.get(number, zero) for number in range(len(sources)))
    return sums, [elementwise(lambda _: next(gradient), nodes) for nodes in fixed]


def _depends_on_inputs(node: Node, wanted: Sequence[bool]) -> bool:
    return any(other.op == "input" and wanted[other.value[0]] for other in needed_through_loops([node]))


def _jacobian(forward: ForwardSweep) -> list[list[Node]]:
    """A row for each element of the next carry, and a last for the step's term. Columns are the carry and constants."""
    step = forward.step
    graph = forward.program.graph
    derivative = pullback(
        step.function, [True] * len(step.carry) + [False] * len(step.row) + [True] * len(step.constants)
    )
    shapes = [nodes.shape for nodes in (*forward.final_carry, *forward.outputs)]
    rows = []
    for number, shape in enumerate(shapes):
        for element in np.ndindex(shape):
            cotangents = [np.full(other, graph.constant(0.0)) for other in shapes]
            cotangents[number][element] = graph.constant(1.0)
            gradients = trace(forward.program, derivative, [*forward.arguments, *cotangents])[len(shapes) :]
            of_carry, _, of_constants = step.split(gradients)
            rows.append(flat([*of_carry, *of_constants]))
    return rows
