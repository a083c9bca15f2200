"""Sums over time that take one logarithm at the end in place of one at every step.

Σ c ln u_t = c ln Π u_t when c does not change with time. The product is kept as a mantissa and a
binary exponent, so it can't overflow. A term that is not a positive normal number makes the sum NaN,
which to a model means "reject this point", but is why a user's `scan` does not use this. The part of a term that
does not change with time is multiplied by the number of steps.
"""

import functools
import math

from torchvol.engine.graph import Node
from torchvol.engine.program import Sweep

Split = tuple[Node, dict[Node, Node]]

_DEEPEST_SEARCH = 40


class LogSums:
    """Sums go on the backward sweep, but for products of what the forward one has at hand, which spares registers."""

    def __init__(self, forward: Sweep, sweep: Sweep) -> None:
        self._forward = forward
        self._at_hand = set(forward.needs())
        self._sweep = sweep
        self._sum_of_logs = functools.cache(self._add_product)
        self._steps = functools.cache(sweep.total)
        self._split_constant = functools.cache(self._find_constant)
        self._split = functools.cache(self._find_logs)

    def total(self, term: Node, *, compensated: bool = False) -> Node:
        rest, weights = self._split(term, _DEEPEST_SEARCH)
        logs = (weight * self._sum_of_logs(argument) for argument, weight in weights.items())
        varying, constant = self._split_constant(rest, _DEEPEST_SEARCH)
        plain = self._sweep.compensated_total(varying) if compensated else self._sweep.total(varying)
        return sum(logs, plain + constant * self._steps(term.graph.constant(1.0)))

    def _find_constant(self, term: Node, depth: int) -> tuple[Node, Node]:
        """(rest, c) such that term = rest + c, where c does not change with time."""
        zero = term.graph.constant(0.0)
        if not term.varying:
            return zero, term
        rest = zero
        constant = zero
        for factor, part in _linear_parts(term) if depth else []:
            part_rest, part_constant = self._split_constant(part, depth - 1)
            rest = rest + factor * part_rest
            constant = constant + factor * part_constant
        return (term, zero) if constant is zero else (rest, constant)

    def _add_product(self, factor: Node) -> Node:
        sweep = self._forward if factor in self._at_hand else self._sweep
        mantissa = sweep.carry(factor.graph.constant(1.0))
        product = mantissa.current * factor
        mantissa.following = product.apply("mantissa")
        return mantissa.final.apply("log") + math.log(2) * sweep.total(product.apply("exponent"))

    def _find_logs(self, term: Node, depth: int) -> Split:
        """(rest, {u: c}) such that term = rest + Σ c ln u."""
        graph = term.graph
        if term.varying and term.op == "log":
            return graph.constant(0.0), {term.args[0]: graph.constant(1.0)}
        rest = graph.constant(0.0)
        weights: dict[Node, Node] = {}
        for factor, part in _linear_parts(term) if depth else []:
            part_rest, part_weights = self._split(part, depth - 1)
            rest = rest + factor * part_rest
            for argument, weight in part_weights.items():
                weights[argument] = factor * weight + weights.get(argument, 0.0)
        return (rest, weights) if weights else (term, {})


def _linear_parts(term: Node) -> list[tuple[Node | float, Node]]:
    """Pairs of a time-invariant factor and a node, whose products add up to the term."""
    if term.varying and term.op in ("add", "sub"):
        return [(1.0, term.args[0]), (1.0 if term.op == "add" else -1.0, term.args[1])]
    if term.varying and term.op == "neg":
        return [(-1.0, term.args[0])]
    if term.varying and term.op == "mul":
        factor, part = sorted(term.args, key=lambda node: node.varying)
        return [] if factor.varying else [(factor, part)]
    return []
