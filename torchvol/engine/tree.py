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


class Table:
    """A tree of (B, ...) float64 tensors side by side, so that taking rows of them all is one operation."""

    def __init__(self, tree: Tree) -> None:
        leaves, self._layout = flatten(tree)
        self._shapes = [leaf.shape[1:] for leaf in leaves]
        self._widths = [shape.numel() for shape in self._shapes]
        self._table = torch.cat(
            [leaf.reshape(len(leaf), width) for leaf, width in zip(leaves, self._widths, strict=True)], 1
        )

    def take(self, rows: Tensor) -> Tree:
        """The given rows of every leaf, as views of one new tensor."""
        count = rows.shape[0]
        parts = self._table.index_select(0, rows).split_with_sizes(self._widths, 1)
        return unflatten(
            [part.view(count, *shape) for part, shape in zip(parts, self._shapes, strict=True)], self._layout
        )


def where(lanes: Tensor, chosen: Tree, other: Tree) -> Tree:
    """The first tree's (B, ...) values for the lanes of a (B,) mask, and the second's for the rest."""
    return map_leaves(lambda one, two: torch.where(lanes.view(-1, *[1] * (one.ndim - 1)), one, two), chosen, other)


def to_device(tree: Tree, device: torch.device) -> Tree:
    """(T, N, ...) leaves that are sent elsewhere arrive with each series contiguous, as kernels read them."""

    def moved(leaf: Tensor) -> Tensor:
        if leaf.device.type == device.type and device.index in (None, leaf.device.index):
            return leaf
        return leaf.transpose(0, 1).contiguous().to(device).transpose(0, 1)

    return map_leaves(moved, tree)


def as_float64(tensor: Tensor) -> Tensor:
    """Apple's GPU has no float64, so a tensor there comes to the CPU. Gradients go back to it."""
    return (tensor.cpu() if tensor.is_mps else tensor).double()


def outside_inference(tree: Tree) -> Tree:
    """Copies of any tensors made under `torch.inference_mode`, which autograd refuses. Call it with that mode off."""
    return map_leaves(lambda leaf: leaf.clone() if leaf.is_inference() else leaf, tree)
