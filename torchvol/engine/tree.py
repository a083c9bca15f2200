"""Nested tuples, lists and dicts of tensors, taken apart and put back together."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

Tree = Any
Layout = Hashable


def flatten(tree: Tree) -> tuple[list[Any], Layout]:
    """The leaves in order, and a hashable layout that `unflatten` turns back into the tree."""
    leaves: list[Any] = []

    return leaves, _visit(tree, leaves)


def _visit(node: Tree, leaves: list[Any]) -> Layout:
    if type(node) is Tensor:
        leaves.append(node)
        return "leaf"
    if node is None:
        return None
    if isinstance(node, dict):
        keys = tuple(sorted(node, key=str))
        return type(node), keys, tuple([_visit(node[key], leaves) for key in keys])
    if isinstance(node, (tuple, list)):
        return type(node), None, tuple([_visit(child, leaves) for child in node])
    leaves.append(node)
    return "leaf"


def unflatten(leaves: Iterable[Any], layout: Layout) -> Tree:
    return _build(iter(leaves), layout)


def _build(leaves: Iterator[Any], layout: Any) -> Tree:
    if layout is None:
        return None
    if layout == "leaf":
        return next(leaves)
    kind, keys, layouts = layout
    children = [_build(leaves, child) for child in layouts]
    if keys is not None:
        return kind(zip(keys, children, strict=True))
    return kind(*children) if hasattr(kind, "_fields") else kind(children)


def map_leaves(function: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to the matching leaves of trees that have one layout."""
    leaves, layout = flatten(tree)
    return unflatten(map(function, leaves, *(flatten(other)[0] for other in others)), layout)


def rows_of(tensor: Tensor, rows: Any) -> Tensor:
    """`tensor[rows]`, which for row numbers takes several times as long as this."""
    is_numbers = isinstance(rows, Tensor) and rows.dtype == torch.int64 and rows.ndim == 1
    return tensor.index_select(0, rows) if is_numbers else tensor[rows]


def take(tree: Tree, rows: Any) -> Tree:
    """The given rows of every leaf."""
    return map_leaves(lambda leaf: rows_of(leaf, rows), tree)


def where(lanes: Tensor, chosen: Tree, other: Tree) -> Tree:
    """The first tree's (B, ...) values for the lanes of a (B,) mask, and the second's for the rest."""
    return map_leaves(lambda one, two: torch.where(lanes.view(-1, *[1] * (one.ndim - 1)), one, two), chosen, other)


def outside_inference(tree: Tree) -> Tree:
    """Copies of any tensors made under `torch.inference_mode`, which autograd refuses. Call it with that mode off."""
    return map_leaves(lambda leaf: leaf.clone() if leaf.is_inference() else leaf, tree)
