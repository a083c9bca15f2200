"""One window's residuals, in an order that comes from the data, so that no result depends on that of the columns."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from torchvol.models.core import Values
from torchvol.portfolios.path import Path
from torchvol.portfolios.target import target_of

# Up to this many pairs are all used. Beyond it each series has this many partners after it, so the work is linear.
_ALL_PAIRS, _PARTNERS = 500, 2
# Residuals whose squared correlation is this close to 1 are those of one series.
_TWINS = 1e-8


@dataclass(frozen=True)
class Window:
    """`z` (n, T) holds the columns `members` (n,), with NaN where one has no return. The first `rows` were fitted."""

    z: Tensor
    members: Tensor
    rows: int

    @classmethod
    def of(cls, z: Tensor, usable: Tensor, rows: int) -> "Window":
        """From (N, T) residuals. Series go by how heavy their tails are."""
        members = usable.nonzero()[:, 0]
        sizes = z[:, :rows].abs()
        count = (sizes >= 0).sum(-1)
        lightness = sizes.nan_to_num_().sum(-1) ** 2 / (count * sizes.square_().sum(-1))
        members = members[lightness[members].argsort(stable=True)]
        return cls(z[members], members, rows)

    @functools.cached_property
    def is_twin(self) -> Tensor:
        """(n,) whether a series repeats the one before it. Twins have the same tails, so they are neighbours."""
        z = self.z[:, : self.rows].nan_to_num()
        squares, cross = (z**2).sum(-1), (z[1:] * z[:-1]).sum(-1)
        return torch.cat([squares[:1] < 0, cross**2 > (1 - _TWINS) * squares[1:] * squares[:-1]])

    @functools.cached_property
    def distinct(self) -> Tensor:
        return (~self.is_twin).nonzero()[:, 0]

    @functools.cached_property
    def target(self) -> tuple[Tensor, float]:
        """S, and how far it was shrunk."""
        return target_of(self.z[:, : self.rows].T)

    def path(self, p: Values, backend: str) -> Path:
        return Path(self.z.T, self.target[0], p, backend)

    def pairs(self) -> Tensor:
        """(pairs, 2) distinct series. Partners lie at even distances round the order."""
        count, device = len(self.distinct), self.z.device
        if count * (count - 1) // 2 <= _ALL_PAIRS:
            return self.distinct[torch.triu_indices(count, count, 1, device=device).T]
        partners = max(_PARTNERS, _ALL_PAIRS // count)
        distance = 1 + torch.arange(partners, device=device)[:, None] * ((count - 1) // 2) // partners
        first = torch.arange(count, device=device).expand(partners, -1)
        return self.distinct[torch.stack([first, (first + distance) % count], -1).flatten(0, 1).sort().values]
