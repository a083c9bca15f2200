"""A kernel as loops over a scalar graph. Every back end emits its code from this description."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchvol.engine.graph import Graph, Node, ancestors
from torchvol.engine.lowering import Nodes, elementwise
from torchvol.engine.step import Shape

# Reading one of these back from the tape is cheaper than computing it again.
_WORTH_TAPING = {"variable", "stream", "exp", "log", "sqrt", "reciprocal", "erf", "erfc", "lgamma"}


class Arguments(NamedTuple):
    """The tensors of one call of a program. `results` ends with the outputs."""

    inputs: Sequence[Tensor]
    streams: Sequence[Tensor]
    results: Sequence[Tensor]


@dataclass(eq=False)
class Variable:
    """A value that a loop carries. `current` reads it inside the loop, and `final` after it."""

    initial: Node
    current: Node = field(init=False)
    final: Node = field(init=False)
    following: Node = field(init=False)

    def __post_init__(self) -> None:
        self.current = self.following = self.initial.graph.leaf("variable", self, varying=True)
        self.final = self.initial.graph.leaf("final", self)


@dataclass
class Sweep:
    """One pass over time. `saves` go on a tape at each step, for the next sweep's `restores`."""

    reverse: bool
    variables: list[Variable] = field(default_factory=list)
    outputs: list[Nodes] = field(default_factory=list)
    saves: list[Node] = field(default_factory=list)
    restores: list[Node] = field(default_factory=list)

    def carry(self, initial: Node) -> Variable:
        self.variables.append(Variable(initial))
        return self.variables[-1]

    def total(self, term: Node) -> Node:
        """The sum of a term over the steps."""
        if term.equals(0):
            return term
        running = self.carry(term.graph.constant(0.0))
        running.following = running.current + term
        return running.final

    def needs(self) -> list[Node]:
        """What one step computes or reads, in order. Time-invariant operands are in it, unexpanded."""
        restored = set(self.restores)
        roots = [*(variable.following for variable in self.variables), *self.saves, *flat(self.outputs)]
        return ancestors(roots, lambda node: node.args if node.varying and node not in restored else ())


@dataclass
class Program:
    """Per-lane inputs (B, ...) and streams (T, N, ...) in; results (B, ...) and sweep outputs out."""

    ragged: bool = False
    graph: Graph = field(default_factory=Graph)
    inputs: list[Shape] = field(default_factory=list)
    # For each stream, whether lanes read it through their windows or by their own number.
    windowed: list[bool] = field(default_factory=list)
    sweeps: list[Sweep] = field(default_factory=list)
    results: list[Nodes] = field(default_factory=list)

    def add_input(self, shape: Shape) -> Nodes:
        self.inputs.append(shape)
        return self._leaves("input", len(self.inputs) - 1, shape)

    def add_stream(self, shape: Shape, *, windowed: bool) -> Nodes:
        self.windowed.append(windowed)
        return self._leaves("stream", len(self.windowed) - 1, shape)

    def _leaves(self, op: str, argument: int, shape: Shape) -> Nodes:
        elements = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        return elementwise(lambda at: self.graph.leaf(op, (argument, at), varying=op == "stream"), elements)

    def add_sweep(self, *, reverse: bool) -> Sweep:
        self.sweeps.append(Sweep(reverse))
        return self.sweeps[-1]

    @property
    def outputs(self) -> list[Nodes]:
        return [output for sweep in self.sweeps for output in sweep.outputs]

    def finish(self, results: Sequence[Nodes]) -> "Program":
        """Drop the variables that no result needs, and decide what goes on the tape."""
        self.results = list(results)
        self.graph.forget_calls()
        live = set(ancestors(flat([*results, *self.outputs]), _inputs_through_loops))
        for sweep in self.sweeps:
            sweep.variables = [variable for variable in sweep.variables if variable.current in live]
        if len(self.sweeps) == 2:
            forward, backward = self.sweeps
            known = {*forward.needs(), *(variable.current for variable in forward.variables)}
            backward.restores = [node for node in known if node.varying and node.op in _WORTH_TAPING]
            backward.restores = forward.saves = sorted(
                set(backward.restores) & set(backward.needs()), key=lambda node: node.index
            )
        return self


def _inputs_through_loops(node: Node) -> Iterable[Node]:
    if node.op == "final":
        return (node.value.current,)
    return (node.value.initial, node.value.following) if node.op == "variable" else node.args


def flat(arrays: Iterable[Nodes]) -> list[Node]:
    return [node for array in arrays for node in array.flat]
