"""A kernel as loops over a scalar graph. Every back end emits its code from this description."""

import enum
import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchvol.engine.graph import Graph, Node, ancestors
from torchvol.engine.lowering import Nodes, elementwise
from torchvol.engine.step import Shape

# Reading one of these back from the tape is cheaper than computing it again.
_WORTH_TAPING = {"variable", "stream", "exp", "log", "sqrt", "reciprocal", "div", "erf", "erfc", "lgamma"}
# A step's floors and ceilings, such as 1e-100, are brought within these so that float32 keeps their meaning.
_SMALLEST_SINGLE = 1e-30
_LARGEST_SINGLE = 1e30
# Float32 only guides a search, which is better off with no 0 or infinity. So e^x stays at its value beyond these.
SINGLE_EXP_RANGE = (-87, 88)


class Precision(enum.Enum):
    """Which of a program's arithmetic is in float32. Its inputs and results are float64 in every case.

    MIXED has only the loops over the data in float32. What is done once for a lane costs little, and often cancels,
    as the log-gamma terms of a t density do.
    """

    DOUBLE = enum.auto()
    MIXED = enum.auto()
    SINGLE = enum.auto()


class Arguments(NamedTuple):
    """The tensors of one call of a program. `results` ends with the outputs."""

    inputs: Sequence[Tensor]
    streams: Sequence[Tensor]
    results: Sequence[Tensor]

    def words(self, program: "Program") -> list[int]:
        """The addresses and strides that a kernel takes, on any device.

        Each input has its address and its row stride, each stream its address and three strides, each result its
        address and its row stride, and each output its address.
        """
        words: list[int] = []
        for tensor in self.inputs:
            words += (tensor.data_ptr(), tensor.stride(0))
        for stream in self.streams:
            words += (stream.data_ptr(), *stream.stride(), 0)[:4]
        for tensor in self.results[: len(program.results)]:
            words += (tensor.data_ptr(), tensor.stride(0))
        return words + [output.data_ptr() for output in self.results[len(program.results) :]]


@dataclass(eq=False)
class Variable:
    """A value that a loop carries. `current` reads it inside the loop, and `final` after it."""

    initial: Node
    current: Node = field(init=False)
    final: Node = field(init=False)
    following: Node = field(init=False)

    def __post_init__(self) -> None:
        self.current = self.initial.graph.leaf("variable", self, varying=True)
        self.following = self.current
        self.final = self.initial.graph.leaf("final", self)


@dataclass(eq=False)
class Sweep:
    """One loop: over each lane's window of the data, or `count` times for every lane.

    A backward sweep `replays` a forward one. That one's `saves` go on a tape at each step, and are its `restores`.
    """

    reverse: bool
    count: int | None = None
    replays: "Sweep | None" = None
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

    def compensated_total(self, term: Node) -> Node:
        """The same by Kahan's summation, whose rounding error does not grow with the number of steps."""
        if term.equals(0):
            return term
        running = self.carry(term.graph.constant(0.0))
        error = self.carry(term.graph.constant(0.0))
        corrected = term - error.current
        running.following = running.current + corrected
        error.following = (running.following - running.current) - corrected
        return running.final - error.final

    def needs(self) -> list[Node]:
        """What one step computes or reads, in order. Time-invariant operands are in it, unexpanded."""
        restored = set(self.restores)
        roots = [*(variable.following for variable in self.variables), *self.saves, *flat(self.outputs)]
        return ancestors(roots, lambda node: node.args if node.varying and node not in restored else ())


@dataclass
class Program:
    """Per-lane inputs (B, ...) and streams (T, N, ...) in; results (B, ...) and sweep outputs out.

    In a `grouped` program a lane stands for several members, and its results are the sums of theirs. The first input
    has a row for each lane. The other inputs and the windows have a row for each member. One more argument follows
    the inputs: an int64 (B, 2) with each lane's first member and its number of members.
    """

    ragged: bool = False
    precision: Precision = Precision.DOUBLE
    grouped: bool = False
    graph: Graph = field(default_factory=Graph)
    inputs: list[Shape] = field(default_factory=list)
    streams: list[Shape] = field(default_factory=list)
    # For each stream, whether lanes read it through their windows or by their own number.
    windowed: list[bool] = field(default_factory=list)
    sweeps: list[Sweep] = field(default_factory=list)
    results: list[Nodes] = field(default_factory=list)

    def add_input(self, shape: Shape) -> Nodes:
        self.inputs.append(shape)
        return self._leaves("input", len(self.inputs) - 1, shape)

    def add_stream(self, shape: Shape, *, windowed: bool) -> Nodes:
        self.streams.append(shape)
        self.windowed.append(windowed)
        return self._leaves("stream", len(self.windowed) - 1, shape)

    def _leaves(self, op: str, argument: int, shape: Shape) -> Nodes:
        elements = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        return elementwise(lambda at: self.graph.leaf(op, (argument, at), varying=op == "stream"), elements)

    def add_sweep(self, sweep: Sweep) -> Sweep:
        self.sweeps.append(sweep)
        return sweep

    @property
    def outputs(self) -> list[Nodes]:
        return [output for sweep in self.sweeps for output in sweep.outputs]

    @property
    def data_sweeps(self) -> list[Sweep]:
        return [sweep for sweep in self.sweeps if sweep.count is None]

    @functools.cached_property
    def nodes(self) -> list[Node]:
        """All that a finished program computes."""
        return needed_through_loops(flat([*self.results, *self.outputs]))

    @functools.cached_property
    def nodes_per_row(self) -> int:
        """How many values a finished program computes or reads for each row of data."""
        return sum(node.varying for sweep in self.data_sweeps for node in sweep.needs())

    @property
    def values_in_and_out(self) -> int:
        """How many numbers a lane's inputs and results hold."""
        return sum(map(math.prod, self.inputs)) + sum(result.size for result in self.results)

    def is_single(self, sweep: Sweep | None) -> bool:
        """Whether this sweep is in float32, or for None, what lies outside the sweeps."""
        if sweep is not None and sweep.count is None:
            return self.precision is not Precision.DOUBLE
        return self.precision is Precision.SINGLE

    def tape_offset(self, sweep: Sweep | None = None) -> int:
        """How many values of a lane's tape come before this sweep's. Those of the sweeps over the data come last."""
        offset = 0
        for other in self.sweeps:
            if other.count is None:
                continue
            if sweep is not None and other in (sweep, sweep.replays):
                break
            offset += other.count * len(other.saves)
        return offset

    @property
    def taped_per_row(self) -> int:
        return sum(len(sweep.saves) for sweep in self.data_sweeps)

    def finish(self, results: Sequence[Nodes]) -> "Program":
        """Drop the variables that no result needs, and decide what goes on the tape."""
        self.results = list(results)
        self.graph.forget_calls()
        live = set(self.nodes)
        for sweep in self.sweeps:
            sweep.variables = [variable for variable in sweep.variables if variable.current in live]
        for backward in self.sweeps:
            if (forward := backward.replays) is None:
                continue
            known = {*forward.needs(), *(variable.current for variable in forward.variables)}
            backward.restores = [node for node in known if node.varying and node.op in _WORTH_TAPING]
            needed = set(backward.restores) & set(backward.needs())
            backward.restores = sorted(needed, key=lambda node: node.index)
            forward.saves = backward.restores
        self.sweeps = [sweep for sweep in self.sweeps if sweep.count is None or sweep.variables]
        return self


def needed_through_loops(roots: Iterable[Node]) -> list[Node]:
    """The roots and all that they need, with what the loops that lead to them need."""
    return ancestors(roots, _inputs_through_loops)


def _inputs_through_loops(node: Node) -> Iterable[Node]:
    if node.op == "final":
        return (node.value.current,)
    return (node.value.initial, node.value.following) if node.op == "variable" else node.args


def flat(arrays: Iterable[Nodes]) -> list[Node]:
    return [node for array in arrays for node in array.flat]


def as_single(constant: float) -> float:
    """The nearest float32. A finite constant stays finite, and one that is not 0 stays so."""
    if constant == 0 or not np.isfinite(constant):
        return constant
    size = min(max(abs(constant), _SMALLEST_SINGLE), _LARGEST_SINGLE)
    return float(np.float32(np.copysign(size, constant)))
