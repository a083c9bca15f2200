"""The scalar graph: one lane's arithmetic, with equal nodes shared and constants folded."""

import math
import operator
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

_CONDITIONS = {"lt", "le", "eq", "and", "or", "not"}
_COMMUTATIVE = {"add", "mul", "eq", "and", "or"}
_FOLDS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "abs": np.abs,
    "reciprocal": np.reciprocal,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "floor": np.floor,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "erf": math.erf,
    "erfc": math.erfc,
    "lgamma": lambda x: math.inf if x <= 0 and x == np.floor(x) else math.lgamma(x),
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "not": operator.not_,
}


class LoweringError(Exception):
    """A step does something that the compiler has no translation for."""


class Node:
    """A float64 or a condition. `varying` nodes change from one time step to the next."""

    __slots__ = ("args", "graph", "index", "is_condition", "op", "value", "varying")

    def __init__(self, graph: "Graph", op: str, args: tuple["Node", ...], value: Any, varying: bool) -> None:
        self.graph = graph
        self.op = op
        self.args = args
        self.value = value
        self.varying = varying
        self.is_condition = op in _CONDITIONS or (op == "constant" and isinstance(value, bool))
        self.index = len(graph.nodes)
        graph.nodes.append(self)

    def equals(self, number: float) -> bool:
        return self.op == "constant" and self.value == number

    def apply(self, op: str, *others: "Operand") -> "Node":
        return self.graph.apply(op, self, *others)

    def where(self, if_true: "Operand", if_false: "Operand") -> "Node":
        return self.apply("select", if_true, if_false)

    def __add__(self, other: "Operand") -> "Node":
        return self.apply("add", other)

    def __sub__(self, other: "Operand") -> "Node":
        return self.apply("sub", other)

    def __rsub__(self, other: float) -> "Node":
        return self.graph.apply("sub", other, self)

    def __mul__(self, other: "Operand") -> "Node":
        return self.apply("mul", other)

    def __truediv__(self, other: "Operand") -> "Node":
        if self.graph.is_exact:
            return self.apply("div", other)
        # Division is the slow instruction: all quotients with one divisor share its reciprocal.
        return self * self.graph.apply("reciprocal", other)

    def __rtruediv__(self, other: float) -> "Node":
        return self.apply("reciprocal") * other

    def __neg__(self) -> "Node":
        return self.apply("neg")

    def __abs__(self) -> "Node":
        return self.apply("abs")

    def __lt__(self, other: "Operand") -> "Node":
        return self.apply("lt", other)

    def __le__(self, other: "Operand") -> "Node":
        return self.apply("le", other)

    def __gt__(self, other: "Operand") -> "Node":
        return self.graph.apply("lt", other, self)

    def __ge__(self, other: "Operand") -> "Node":
        return self.graph.apply("le", other, self)

    def __and__(self, other: "Node") -> "Node":
        return self.apply("and", other)

    def __or__(self, other: "Node") -> "Node":
        return self.apply("or", other)

    def __invert__(self) -> "Node":
        return self.apply("not")

    __radd__ = __add__
    __rmul__ = __mul__


Operand = Node | float


class Graph:
    """Makes nodes. A node's arguments come before it in `nodes`, and node 0 is the constant zero.

    A graph that `is_exact` takes no short cut that changes a rounding or hides a NaN.
    """

    def __init__(self, *, is_exact: bool = False) -> None:
        self.is_exact = is_exact
        self.nodes: list[Node] = []
        self._shared: dict[Hashable, Node] = {}
        self._calls: dict[Hashable, Node] = {}
        self.constant(0.0)
        # These stand for any value of another lane, and for one that also depends on the lane being traced.
        self.foreign = self.leaf("foreign")
        self.mixed = self.leaf("mixed")

    def forget_calls(self) -> None:
        """Free the memory that only making nodes needs."""
        self._calls.clear()

    def leaf(self, op: str, value: Any = None, *, varying: bool = False) -> Node:
        return Node(self, op, (), value, varying)

    def constant(self, value: float) -> Node:
        value = bool(value) if isinstance(value, bool | np.bool_) else float(value)
        key = repr(value)
        if key not in self._shared:
            self._shared[key] = self.leaf("constant", value)
        return self._shared[key]

    def number(self, operand: Operand) -> Node:
        node = operand if isinstance(operand, Node) else self.constant(operand)
        return node.where(1.0, 0.0) if node.is_condition else node

    def condition(self, operand: Operand) -> Node:
        node = operand if isinstance(operand, Node) else self.constant(operand)
        if node.op == "select" and node.args[1].equals(1) and node.args[2].equals(0):
            return node.args[0]
        return node if node.is_condition else ~node.apply("eq", 0.0)

    def apply(self, op: str, *operands: Operand) -> Node:
        """Most calls repeat an earlier one, or are for another lane, so they are looked up as they come."""
        # Zeros of either sign are equal as keys.
        call = (op, *[operand if operand else repr(operand) for operand in operands])
        if (node := self._calls.get(call)) is None:
            node = self._build(op, operands)
            self._calls[call] = node
        return node

    def _build(self, op: str, operands: tuple[Operand, ...]) -> Node:
        if self.foreign in operands or self.mixed in operands:
            apart = all(not isinstance(x, Node) or x is self.foreign or x.op == "constant" for x in operands)
            return self.foreign if apart else self.mixed
        conditions = len(operands) if op in ("and", "or", "not") else int(op == "select")
        args = (*map(self.condition, operands[:conditions]), *map(self.number, operands[conditions:]))
        if op in _FOLDS and all(arg.op == "constant" for arg in args):
            with np.errstate(all="ignore"):
                return self.constant(_FOLDS[op](*(arg.value for arg in args)))
        if op in _COMMUTATIVE:
            args = tuple(sorted(args, key=lambda arg: (arg.op != "constant", arg.index)))
        key = (op, *(arg.index for arg in args))
        if key not in self._shared:
            varying = any(arg.varying for arg in args)
            self._shared[key] = _simplify(op, *args) or Node(self, op, args, None, varying)
        return self._shared[key]


def _simplify(op: str, first: Node, *rest: Node) -> Node | None:
    """A cheaper equal node, if there is one. A constant operand of a commutative op comes first."""
    last = rest[-1] if rest else first
    match op:
        case "add" if first.equals(0):
            return last
        case "div" if last.equals(1):
            return first
        case "add" if last.op == "neg":
            return first - last.args[0]
        case "add" if first.op == "neg":
            return last - first.args[0]
        case "sub" if last.equals(0):
            return first
        case "sub" if first.equals(0):
            return -last
        case "sub" if last.op == "neg":
            return first + last.args[0]
        case "mul":
            return _simplify_product(first, last)
        case "neg" | "not" if first.op == op:
            return first.args[0]
        case "log" if first.op == "exp" and not first.graph.is_exact:
            return first.args[0]
        case "select" if first.op == "constant":
            return rest[0] if first.value else last
        case "select" if rest[0] is last:
            return last
        case "and" | "or" if first.op == "constant":
            return last if first.value == (op == "and") else first
    return None


def _simplify_product(left: Node, right: Node) -> Node | None:
    is_exact = left.graph.is_exact
    if left.equals(0) and not is_exact:
        return left
    if left.equals(1):
        return right
    if left.equals(-1):
        return -right
    for factor, other in ((left, right), (right, left)):
        if factor.op == "neg" and factor.varying:
            return -(factor.args[0] * other)
    if left.op == "constant" and right.op == "mul" and right.args[0].op == "constant" and not is_exact:
        merged = left.value * right.args[0].value
        if math.isfinite(merged) and merged != 0:
            return right.args[1] * merged
    return None


def ancestors(roots: Iterable[Node], inputs_of: Callable[[Node], Iterable[Node]]) -> list[Node]:
    """The roots and all that they need, in the order they were made."""
    seen: set[Node] = set()
    pending = list(roots)
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            pending.extend(inputs_of(node))
    return sorted(seen, key=lambda node: node.index)
