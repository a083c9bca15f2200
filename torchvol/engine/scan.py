"""`scan`: run a step function over time for a batch of series."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchvol.choices import Backend
from torchvol.engine import tree
from torchvol.engine.backend import remember
from torchvol.engine.runner import Pass, Runner
from torchvol.engine.step import FlatStep, shapes
from torchvol.engine.tree import Tree
from torchvol.engine.windows import Windows

Step = Callable[[Tree, Tree, Tree], tuple[Tree, Tree]]


def scan(
    step: Step,
    init: Tree,
    xs: Tree,
    params: Tree = None,
    *,
    lengths: Tensor | None = None,
    total: bool = False,
    reverse: bool = False,
    backend: Backend = "auto",
) -> tuple[Tree, Tree]:
    """Run `carry, output = step(carry, xs[t], params)` over time, and give (last carry, outputs).

    Each argument is a tensor, or nested tuples, lists and dicts of them. The work is done in float64,
    and the results can be differentiated any number of times in `init`, `xs` and `params`.

    Args:
        step: Batched PyTorch ops that treat each of the B series separately.
        init: The first carry, (B, ...). A number or a 0-d tensor is shared by all series.
        xs: The data, (T, B, ...).
        params: What stays the same at every step, shaped as `init`.
        lengths: (B,) rows to use of each series. Beyond them the carry stays put and outputs are 0.
        total: Give the outputs summed over time, (B, ...), and not stacked, (T, B, ...).
        reverse: Go from the last row to the first. Outputs stay in the order of `xs`.
        backend: "compiled", "eager", or "auto", which warns and runs eagerly if it can't compile.

    Example:
        >>> def decayed_sum(total, x, decay):
        ...     return decay * total + x, total
        >>> last, earlier = tv.scan(decayed_sum, 0.0, torch.ones(3, 1), 0.5)
        >>> last.item(), earlier.flatten().tolist()
        (1.75, [0.0, 1.0, 1.5])
    """
    streams = tree.flatten(xs)[0]
    if not streams or not all(isinstance(stream, Tensor) and stream.ndim >= 2 for stream in streams):
        raise TypeError("xs must hold tensors of shape (time, series, ...)")
    if len({stream.shape[:2] for stream in streams}) > 1:
        raise ValueError(f"the tensors of xs differ in (time, series): {[tuple(s.shape) for s in streams]}")
    xs, init, params = tree.map_leaves(_off_apples_gpu, (xs, init, params))
    steps, lanes = streams[0].shape[:2]
    device = _off_apples_gpu(streams[0]).device
    windows = Windows.whole(steps, lanes, device)
    if lengths is not None:
        lengths = torch.as_tensor(lengths, device=device)
        if lengths.shape != (lanes,) or lengths.is_floating_point() or ((lengths < 0) | (lengths > steps)).any():
            raise ValueError(f"lengths must be {lanes} whole numbers from 0 to {steps}")
        windows = Windows.leading(lengths.long())

    def per_series(value: Any) -> Tensor:
        tensor = value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64, device=device)
        if tensor.device != device:
            raise ValueError(f"xs is on {device}, but init or params is on {tensor.device}")
        if tensor.ndim and tensor.shape[0] not in (1, lanes):
            raise ValueError(f"init and params must have {lanes} rows, one for each series, not {tuple(tensor.shape)}")
        return tensor.expand(lanes, *tensor.shape[1:])

    init, params = tree.map_leaves(per_series, (init, params))
    carry, outputs = scan_windows(step, init, xs, params, windows, total=total, reverse=reverse, backend=backend)
    if not total and windows.steps < steps:
        outputs = tree.map_leaves(
            lambda out: torch.cat([out, out.new_zeros(steps - len(out), *out.shape[1:])]), outputs
        )
    return carry, outputs


def _off_apples_gpu(leaf: Any) -> Any:
    return leaf.cpu() if isinstance(leaf, Tensor) and leaf.is_mps else leaf


def scan_windows(
    step: Step,
    init: Tree,
    xs: Tree,
    params: Tree,
    windows: Windows,
    *,
    backend: str,
    total: bool = False,
    reverse: bool = False,
    key: Hashable = None,
) -> tuple[Tree, Tree]:
    """`scan` with a window of (T, N, ...) data for each lane.

    `key` promises that the step is the one last seen under that key, so it need not be traced again.
    """
    parts = [tree.flatten(part) for part in (init, xs, params)]
    leaves = [leaf for part, _ in parts for leaf in part]

    def build() -> tuple[TreeStep, Runner]:
        adapter = TreeStep(step, init, xs, params)
        return adapter, Runner(dataclasses.replace(adapter.flat, is_exact=key is None), check_batch=key is None)

    signature = [(layout, shapes(part, leading)) for (part, layout), leading in zip(parts, (1, 2, 1), strict=True)]
    adapter, runner = build() if key is None else remember((key, *signature), build)
    results = runner(
        [leaf if leaf.dtype == torch.float64 else leaf.double() for leaf in leaves],
        Pass(windows, total, reverse, backend),
    )
    return adapter.rebuild(results)


class TreeStep:
    """Adapts a step over trees to flat lists of float64 tensors."""

    def __init__(self, step: Step, carry: Tree, xs: Tree, params: Tree) -> None:
        self._step = step
        leaves, self._layout = tree.flatten((carry, xs, params))
        self._is_mask = [leaf.dtype == torch.bool for leaf in leaves]
        carried, self._carry_layout = tree.flatten(carry)
        self._output_layout: tree.Layout = None
        self._fixed_layout = tree.flatten((carry, params))[1]
        self.flat = FlatStep(self, shapes(carried), shapes(tree.flatten(xs)[0], 2), shapes(tree.flatten(params)[0]))

    def __call__(self, *arguments: Tensor) -> list[Tensor]:
        leaves = (tensor != 0 if mask else tensor for tensor, mask in zip(arguments, self._is_mask, strict=True))
        result = self._step(*tree.unflatten(leaves, self._layout))
        if not isinstance(result, tuple) or len(result) != 2:
            raise TypeError("a step must return the pair (carry, output)")
        carried, layout = tree.flatten(result[0])
        outputs, self._output_layout = tree.flatten(result[1])
        if not all(isinstance(leaf, Tensor) for leaf in (*carried, *outputs)):
            raise TypeError("a step's carry and output must hold only tensors")
        given = shapes(arguments[: len(self.flat.carry)], 0)
        if layout != self._carry_layout or shapes(carried, 0) != given:
            raise ValueError(f"a step must return its carry as it got it: got {given}, returned {shapes(carried, 0)}")
        return [leaf.to(torch.float64) for leaf in (*carried, *outputs)]

    def without_row(self, leaves: Sequence[Tensor]) -> tuple[Tree, Tree]:
        """(carry, params) from their leaves."""
        return tree.unflatten(leaves, self._fixed_layout)

    def rebuild(self, results: Sequence[Tensor]) -> tuple[Tree, Tree]:
        count = len(self.flat.carry)
        return tree.unflatten(results[:count], self._carry_layout), tree.unflatten(results[count:], self._output_layout)
