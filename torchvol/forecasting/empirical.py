"""Filtered historical simulation: shocks drawn from the standardized residuals seen so far, as they are."""

from dataclasses import dataclass
from typing import get_args

import torch
from torch import Tensor

from torchvol.choices import Shocks
from torchvol.core import Values, is_upper

SHOCKS = get_args(Shocks)


@dataclass(frozen=True)
class Residuals:
    """Each lane's `count` (B,) residuals, in rising order at the front of `ordered` (B, n), with NaN after them."""

    ordered: Tensor
    count: Tensor

    @classmethod
    def of(cls, z: Tensor) -> "Residuals":
        """From (steps, B), in which NaN is none. A lane without any gives NaN."""
        z = torch.cat([z, z.new_full((1, z.shape[1]), torch.nan)]).T.contiguous()
        is_missing = z.isnan()
        count = (~is_missing).sum(-1)
        # A GPU sorts a NaN first or last by its sign, which nothing fixes.
        ordered = z.masked_fill_(is_missing, torch.inf).sort().values
        is_beyond = torch.arange(z.shape[1], device=z.device) >= count[:, None]
        return cls(ordered.masked_fill_(is_beyond, torch.nan), count)

    def shocks(self, noise: Values, lanes: Tensor) -> Tensor:
        """(steps, lanes, paths). The noise's uniform `choice` picks a rank, so stratified noise stays stratified."""
        rank = (noise.choice[:, None, :, 0] * self.count[lanes, None]).long()
        return self.ordered[lanes[:, None], rank]

    def tail(self, level: float) -> tuple[Tensor, Tensor]:
        """(B,) the ⌈level n⌉-th smallest, and the mean of the lowest level n, the last with a fractional weight."""
        if is_upper(level):
            var, es = Residuals.of(-self.ordered.T).tail(1 - level)
            return -var, -es
        share = level * self.count.double()[:, None]
        # A share that is a whole number but for rounding must not take one residual more.
        last = ((share * (1 - 1e-12)).ceil().long() - 1).clamp(min=0)
        lowest = self.ordered[:, : int(level * self.ordered.shape[1]) + 1]
        weights = (share - torch.arange(lowest.shape[1], device=share.device)).clamp(0, 1)
        return lowest.gather(1, last)[:, 0], (weights * lowest.nan_to_num()).sum(-1) / share[:, 0]
