"""Windows of residuals, in an order that comes from the data, so that no result depends on that of the columns."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchvol.models.dcc.path import CorrelationPath
from torchvol.models.dcc.recursion import CorrelationLaw
from torchvol.models.dcc.target import target_of

# Up to this many pairs are all used. Beyond it each series has this many partners after it, so the work is linear.
_ALL_PAIRS = 500
_PARTNERS = 2
# Residuals whose squared correlation is this close to 1 are those of one series.
_TWINS = 1e-8


@dataclass(frozen=True)
class ResidualWindow:
    """One window, or with a leading axis, a batch of windows that have equally many series.

    Attributes:
        z: (..., n, T), with NaN where a series has no return, and 0 beyond the window's last row.
        members: (..., n) the columns of the data that these are.
        distinct: (..., d) the positions of those that don't repeat another.
        rows: (...) how many of the first rows were fitted.
        has_gaps: Whether any z is NaN. Such a window is in a batch of its own.
    """

    z: Tensor
    members: Tensor
    distinct: Tensor
    rows: Tensor
    has_gaps: bool

    @classmethod
    def batches(
        cls, z: Tensor, usable: Tensor, rows: Tensor, ends: Tensor
    ) -> Iterator[tuple[np.ndarray, "ResidualWindow"]]:
        """The numbers of windows that are alike, each time with their batch. Series go by how heavy their tails are.

        Args:
            z: (W, N, T) residuals.
            usable: (W, N) the series to keep.
            rows, ends: (W,) how many rows of each window were fitted, and how many it has in all.
        """
        time = torch.arange(z.shape[-1], device=z.device)
        is_fitted = time < rows[:, None, None]
        sizes = torch.where(is_fitted, z, torch.nan).abs_()
        count = (sizes >= 0).sum(-1)
        lightness = sizes.nan_to_num_().sum(-1) ** 2 / (count * sizes.square_().sum(-1))
        order = torch.where(usable, lightness.nan_to_num(2.0), 3.0).argsort(stable=True)
        usable = usable.gather(1, order)
        z = z[torch.arange(len(z), device=z.device)[:, None], order].masked_fill_(time >= ends[:, None, None], 0.0)

        # Twins have the same tails, so they are neighbours.
        fitted = torch.where(is_fitted, z, 0.0).nan_to_num_()
        squares = torch.linalg.vecdot(fitted, fitted)
        cross = torch.linalg.vecdot(fitted[:, 1:], fitted[:, :-1])
        is_twin = torch.nn.functional.pad(cross**2 > (1 - _TWINS) * squares[:, 1:] * squares[:, :-1], (1, 0))
        is_distinct = usable & ~is_twin
        distinct = (~is_distinct).long().argsort(stable=True)

        has_gaps = (z.sum(-1).isnan() & usable).any(-1)
        number_if_alone = has_gaps * torch.arange(1, len(z) + 1, device=z.device)
        kinds = torch.stack([usable.sum(-1), is_distinct.sum(-1), number_if_alone], -1).cpu().numpy()
        kinds, which = np.unique(kinds, axis=0, return_inverse=True)
        for number, (series, distinct_series, is_alone) in enumerate(kinds.tolist()):
            numbers = np.flatnonzero(which == number)
            alike = slice(None) if len(kinds) == 1 else torch.from_numpy(numbers).to(z.device)
            members = order[alike, :series]
            yield numbers, cls(z[alike, :series], members, distinct[alike, :distinct_series], rows[alike], is_alone > 0)

    def __getitem__(self, index: int | None) -> "ResidualWindow":
        """One window of a batch, or for None, a batch of this one window."""
        return ResidualWindow(self.z[index], self.members[index], self.distinct[index], self.rows[index], self.has_gaps)

    @property
    def is_twin(self) -> Tensor:
        """(..., n) whether a series repeats the one before it."""
        return torch.ones_like(self.members, dtype=torch.bool).scatter_(-1, self.distinct, False)

    @property
    def fitted_z(self) -> Tensor:
        """(..., n, T) with 0 beyond the rows that were fitted."""
        return torch.where(
            torch.arange(self.z.shape[-1], device=self.z.device) < self.rows[..., None, None], self.z, 0.0
        )

    @functools.cached_property
    def target(self) -> Tensor:
        """S, (..., n, n)."""
        return target_of(self.fitted_z.mT, self.rows, has_gaps=self.has_gaps)

    def path(self, law: CorrelationLaw, backend: str) -> CorrelationPath:
        return CorrelationPath(self.z.mT, self.target, law, self.has_gaps, backend)

    def pairs(self) -> Tensor:
        """(..., pairs, 2) distinct series. Partners lie at even distances round the order."""
        count = self.distinct.shape[-1]
        device = self.z.device
        if count * (count - 1) // 2 <= _ALL_PAIRS:
            return self.distinct[..., torch.triu_indices(count, count, 1, device=device).T]
        partners = max(_PARTNERS, _ALL_PAIRS // count)
        distance = 1 + torch.arange(partners, device=device)[:, None] * ((count - 1) // 2) // partners
        first = torch.arange(count, device=device).expand(partners, -1)
        return self.distinct[..., torch.stack([first, (first + distance) % count], -1).flatten(0, 1).sort().values]
