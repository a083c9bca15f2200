"""The value at risk and the expected shortfall of a sample, whether of residuals, of simulated paths or of gains.

Order the sample from its worst value, and add up the weights until they reach the tail's probability α. The value at
risk is the value at which they do: with n equal weights, the ⌈αn⌉-th. The shortfall is the weighted mean of the values
up to there, in which the last counts only with the weight that α had left.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchvol.core import Values, is_upper

# A probability that the weights reach but for rounding must not take one value more.
_ROUNDING = 1e-9


def tail_probability(level: float) -> float:
    """The chance of a value beyond the quantile at this level."""
    return 1 - level if is_upper(level) else level


def tail_names(level: float) -> tuple[str, str]:
    """The columns of the value at risk and of the shortfall."""
    return f"var_{level:g}", f"es_{level:g}"


def tail_columns(tails: Tensor, levels: Sequence[float]) -> Values:
    """The (...) columns of (..., levels, 2) tails."""
    names = [name for level in levels for name in tail_names(level)]
    return Values(zip(names, tails.flatten(-2).unbind(-1), strict=True))


def tail_shares(weights: Tensor, probability: float) -> Tensor:
    """Each value's part in the shortfall, from the (..., n) weights of a sample that is ordered from its worst."""
    left = probability - (weights.cumsum(-1) - weights)
    return torch.where(left > _ROUNDING * probability, torch.minimum(left, weights), 0.0) / probability


def tail_of_ordered(worst_first: Tensor, weights: Tensor, probability: float) -> Tensor:
    """The (..., 2) value at risk and shortfall.

    Args:
        worst_first: (..., n) the sample in order, or as much of it as holds the tail.
        weights: (..., n) or (n,), as shares of the whole sample's weight.
    """
    shares = tail_shares(weights, probability).expand_as(worst_first)
    is_in_tail = shares > 0
    last = (is_in_tail * torch.arange(shares.shape[-1], device=shares.device)).amax(-1, keepdim=True)
    shortfall = torch.where(is_in_tail, shares * worst_first, 0.0).sum(-1, keepdim=True)
    return torch.cat([worst_first.gather(-1, last), shortfall], -1)


def tails_of_sample(sample: Tensor, levels: Sequence[float]) -> Tensor:
    """The (..., levels, 2) value at risk and shortfall of samples with equal weights.

    Each sample fills the last two axes, (..., rows, columns). With several rows, the tail is found sooner.
    """
    size = sample.shape[-2] * sample.shape[-1]
    if not size:
        return sample.new_full((*sample.shape[:-2], len(levels), 2), torch.nan)
    count = min(size, math.ceil(max(map(tail_probability, levels)) * size) + 1)
    ends = {upper: _extremes(sample, count, largest=upper) for upper in set(map(is_upper, levels))}
    weights = sample.new_full((count,), 1 / size)
    return torch.stack([tail_of_ordered(ends[is_upper(at)], weights, tail_probability(at)) for at in levels], -2)


def _extremes(sample: Tensor, count: int, *, largest: bool) -> Tensor:
    """The (..., count) most extreme values of each (rows, columns) sample, in order from the most extreme."""
    rows, columns = sample.shape[-2:]
    if rows > 1 and count < columns:
        # They lie in the columns with the most extreme tips. A NaN must not hide the rest of its column.
        tips = sample.amax(-2) if largest else sample.amin(-2)
        tips = tips.nan_to_num(torch.inf if largest else -torch.inf)
        chosen = tips.topk(count, largest=largest, sorted=False).indices
        sample = sample.gather(-1, chosen[..., None, :].expand(*sample.shape[:-1], count))
    if not sample.is_cpu:
        return sample.flatten(-2).topk(count, largest=largest).values
    # NumPy's vectorized selection takes a third of the time. Like `topk`, it counts NaN as the largest.
    values = sample.flatten(-2).numpy()
    if largest:
        return torch.from_numpy(np.sort(np.partition(values, -count)[..., -count:])).flip(-1)
    return torch.from_numpy(np.sort(np.partition(values, count - 1)[..., :count]))


@dataclass(frozen=True)
class Residuals:
    """The standardized residuals seen so far, from which filtered historical simulation draws its shocks as they are.

    Each lane's `count` (B,) residuals stand in rising order at the front of `ordered` (B, n), with NaN after them.
    """

    ordered: Tensor
    count: Tensor

    @classmethod
    def of(cls, z: Tensor) -> "Residuals":
        """Order (steps, B) residuals, in which NaN is none. A lane without any gives NaN shocks and tails."""
        z = torch.cat([z, z.new_full((1, z.shape[1]), torch.nan)]).T.contiguous()
        is_missing = z.isnan()
        count = (~is_missing).sum(-1)
        # A GPU sorts a NaN first or last by its sign, which nothing fixes.
        ordered = z.masked_fill_(is_missing, torch.inf).sort().values
        is_beyond = torch.arange(z.shape[1], device=z.device) >= count[:, None]
        return cls(ordered.masked_fill_(is_beyond, torch.nan), count)

    def shocks(self, noise: Values, lanes: Tensor) -> Tensor:
        """Draw (steps, lanes, paths) shocks. The noise's uniform `choice` picks a rank, so strata stay strata."""
        rank = (noise.choice[:, None, :, 0] * self.count[lanes, None]).long()
        return self.ordered[lanes[:, None], rank]

    def tail(self, level: float) -> Tensor:
        """The (B, 2) value at risk and shortfall of each lane's residuals."""
        if is_upper(level):
            return -Residuals.of(-self.ordered.T).tail(1 - level)
        lowest = self.ordered[:, : int(level * self.ordered.shape[1]) + 1]
        return tail_of_ordered(lowest, (1 / self.count.clamp(min=1).double())[:, None].expand_as(lowest), level)
