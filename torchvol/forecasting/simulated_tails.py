"""Value at risk and expected shortfall from simulated sums, (steps, lanes, turns, paths / turns)."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchvol.core import is_upper


def tails_of_sums(sums: Tensor, levels: Sequence[float]) -> Tensor:
    """(steps, lanes, levels, 2)."""
    paths = sums.shape[2] * sums.shape[3]
    sides = list(map(is_upper, levels))
    counts = [min(max(1, round((1 - level if is_upper(level) else level) * paths)), paths - 1) for level in levels]
    ends = {upper: _extremes(sums, max(counts) + 1, largest=upper) for upper in set(sides)}
    pairs = [
        torch.stack([ends[upper][..., n - 1 : n + 1].mean(-1), ends[upper][..., :n].mean(-1)], -1)
        for n, upper in zip(counts, sides, strict=True)
    ]
    return torch.stack(pairs, -2)


def _extremes(sums: Tensor, count: int, *, largest: bool) -> Tensor:
    """(steps, lanes, count) the most extreme values, in order. They lie in the columns with the most extreme tips."""
    if count < sums.shape[3]:
        tips = sums.amax(2) if largest else sums.amin(2)
        # A NaN must not hide the rest of its column.
        tips = tips.nan_to_num(torch.inf if largest else -torch.inf)
        columns = tips.topk(count, largest=largest, sorted=False).indices
        sums = sums.gather(3, columns[:, :, None].expand(-1, -1, sums.shape[2], -1))
    if not sums.is_cpu:
        return sums.flatten(2).topk(count, largest=largest).values
    # NumPy's vectorized selection takes a third of the time. Like `topk`, it counts NaN as the largest.
    values = sums.flatten(2).numpy()
    if largest:
        return torch.from_numpy(np.sort(np.partition(values, -count)[..., -count:])).flip(-1)
    return torch.from_numpy(np.sort(np.partition(values, count - 1)[..., :count]))
