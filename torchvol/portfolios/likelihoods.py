"""The second step's objectives, for a batch of windows: small groups of series as a kernel's lanes, or all at once."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchvol.engine.fused import SummedScan
from torchvol.engine.scan import scan_windows
from torchvol.engine.windows import Windows
from torchvol.fitting.field import pairs, rank_within
from torchvol.models.core import Values
from torchvol.models.correlation.recursion import (
    Correlated,
    by_elimination,
    diagonal,
    following,
    log_density,
    unit_diagonal,
)
from torchvol.portfolios.path import Path
from torchvol.portfolios.target import FEWEST_SHARED, pairwise

# A pair that is closer than this to a correlation of ±1 would drown out the others.
_LEAST_GAP = 1e-4
_MOST_THINNING = 8


class Likelihoods(Protocol):
    def __call__(self, point: Tensor, windows: Tensor) -> tuple[Tensor, Tensor]:
        """Minus the log-likelihoods (n,) at points (n, P) of the windows so numbered, and their gradients."""

    def terms(self, point: Tensor) -> Tensor:
        """(rows,) the log-likelihood of each row of the first window, at a point (1, P)."""


@dataclass(frozen=True)
class Groups:
    """Each lane is a group of a few series, and a window's likelihood is the sum over its groups, times `weight`.

    Attributes:
        streams: For each member of a group, the residuals that `windows` point into. Only pairs may have NaN.
        owner: (lanes,) the windows that they belong to, in rising order.
        target: (lanes, k, k).
    """

    model: Correlated
    streams: list[Tensor]
    windows: Windows
    owner: np.ndarray
    target: Tensor
    weight: Tensor
    has_holes: bool
    backend: str

    @classmethod
    def of(
        cls,
        model: Correlated,
        zs: Sequence[Tensor],
        members: Sequence[Tensor],
        targets: Sequence[Tensor] | None,
        backend: str,
    ) -> "Groups":
        """From each window's (series, T) residuals, and its (groups, k) members, which rise in equal steps.

        A pair's target is its own zᵀz / T.
        """
        sizes, device, (size, longest) = (
            [len(its) for its in members],
            zs[0].device,
            map(max, zip(*(z.shape for z in zs), strict=True)),
        )
        joined = zs[0].new_zeros(len(zs) + members[0].shape[1], size, longest)
        for part, z in zip(joined, zs, strict=False):
            part[: len(z), : z.shape[1]] = z
        # No series is copied for its groups: all lie end to end, and a lane's column is the step between its members.
        shape = (len(zs) * size * longest, size)
        streams = [joined.as_strided(shape, (1, member * longest)) for member in range(members[0].shape[1])]
        owner, groups = np.repeat(np.arange(len(zs)), sizes), torch.cat(list(members))
        window, lengths = torch.from_numpy(owner).to(device), torch.tensor([z.shape[1] for z in zs], device=device)
        windows = Windows.of(groups[:, :2].diff().sum(-1), (window * size + groups[:, 0]) * longest, lengths[window])
        if targets is not None:
            return cls(
                model, streams, windows, owner, torch.stack(list(targets)), joined.new_ones(len(zs)), False, backend
            )
        sums = scan_windows(_sums, None, streams, None, windows, backend=backend, total=True, key=_sums)[1]
        target, has_holes = pairwise(*sums), bool((sums[2][:, 0, 1] < windows.length).any())
        is_sound = (sums[2][:, 0, 1] >= FEWEST_SHARED) & (unit_diagonal(target)[:, 0, 1].abs() < 1 - _LEAST_GAP)
        # So that a tolerance means about as much as it does for one likelihood of all the series.
        weight = joined.new_tensor([len(z) / (2 * size) for z, size in zip(zs, sizes, strict=True)])
        return cls(model, streams, windows, owner, target, weight, has_holes, backend).only(is_sound.cpu().numpy())

    def only(self, kept: np.ndarray) -> "Groups":
        lanes = torch.from_numpy(kept.nonzero()[0]).to(self.target.device)
        return replace(self, windows=self.windows[lanes], owner=self.owner[kept], target=self.target[lanes])

    def thinned(self, least: int) -> "Groups":
        """A quick likeness: an even part of each window's groups, but no fewer than so many."""
        counts = np.bincount(self.owner, minlength=len(self.weight))
        spacing = np.maximum(1, counts // least).clip(max=_MOST_THINNING)
        thin = self.only(rank_within(self.owner) % spacing[self.owner] == 0)
        return replace(thin, weight=self.weight * self.weight.new_tensor(counts / np.maximum(1, -(-counts // spacing))))

    def _setup(self, point: Tensor, target: Tensor, _: object = None) -> tuple[Tensor, Values]:
        return target, Values(self.model.at(point), target=target)

    def _step(self, q: Tensor, row: list[Tensor], c: Values) -> tuple[Tensor, Tensor]:
        z, present = torch.stack(row, -1), None
        if self.has_holes:
            present, z = (~z.isnan()).double(), z.nan_to_num()
        products = z[:, :, None] * z[:, None] if present is None else _expected_products(z, present, c.target)
        term = log_density(q, z, present, c.get("nu"), by_elimination)
        q = following(q, products, c.target, c.a[:, None, None], c.b[:, None, None])
        # Mirroring lets the compiler skip the upper half.
        return q.tril() + q.tril(-1).mT, -term

    @property
    def _key(self) -> tuple:
        return Groups, self.model.dist, tuple(self.model.held.items()), self.has_holes

    @functools.cached_property
    def _summed(self) -> SummedScan:
        example, data = self.target.new_full((1, len(self.model.space)), 0.1), (self.target, self.streams, self.windows)
        # The kernel outlives this batch, and must not keep its data alive.
        bare = replace(self, streams=[])
        return SummedScan(
            bare._setup, bare._step, None, example, *data, fuse_setup=True, backend=self.backend, key=self._key
        )

    def __call__(self, point: Tensor, windows: Tensor) -> tuple[Tensor, Tensor]:
        problem, lanes = (torch.from_numpy(rows).to(point.device) for rows in pairs(windows.cpu().numpy(), self.owner))
        value, gradient = self._summed(point[problem], lanes)
        both = torch.cat([value[:, None], gradient], -1)
        total = both.new_zeros(len(point), both.shape[1]).index_add_(0, problem, both) * self.weight[windows, None]
        return total[:, 0], total[:, 1:]

    def terms(self, point: Tensor) -> Tensor:
        state, c = self._setup(point.expand(len(self.target), -1), self.target)
        step = replace(self, streams=[])._step
        terms = scan_windows(
            step, state, self.streams, c, self.windows, backend=self.backend, key=(self._key, "terms")
        )[1]
        return -terms.sum(1) * self.weight[0]


def _sums(carry: None, row: list[Tensor], constants: None) -> tuple[None, tuple[Tensor, Tensor, Tensor]]:
    z = torch.stack(row, -1)
    present, z = (~z.isnan()).double(), z.nan_to_num()
    return None, (
        z[:, :, None] * z[:, None],
        z[:, :, None] ** 2 * present[:, None],
        present[:, :, None] * present[:, None],
    )


def _expected_products(z: Tensor, present: Tensor, target: Tensor) -> Tensor:
    """E[z zᵀ] of a pair under its target, given whichever of the two is there. It is `Path`'s rule for two series."""
    absent, slope = 1 - present, target[:, 1, :1] / diagonal(target).flip(-1)
    filled = z + absent * slope * z.flip(-1)
    explained = torch.diag_embed(present.flip(-1) * slope * target[:, 1, :1])
    return filled[:, :, None] * filled[:, None] + absent[:, :, None] * absent[:, None] * (target - explained)


@dataclass(frozen=True)
class Joint:
    """The full likelihood of each window's `Path`, whose parameters are ignored."""

    model: Correlated
    paths: Sequence[Path]

    def _at(self, window: int, point: Tensor) -> Path:
        return replace(self.paths[window], p=Values({name: value[0] for name, value in self.model.at(point).items()}))

    def _one(self, point: Tensor, window: int) -> Tensor:
        """Each block starts from its own Q, so that its graph can be dropped before the next is made."""
        total, point = point.new_zeros(1 + len(point)), point.detach()[None].requires_grad_()
        for first, stop in self.paths[window].spans(0, len(self.paths[window].z)):
            with torch.enable_grad():
                path = self._at(window, point)
                value = -path.terms(
                    first, path.along(path.before(first), path.products(first, stop), path.target)[1]
                ).sum()
            total += torch.cat([value.detach()[None], torch.autograd.grad(value, point, materialize_grads=True)[0][0]])
        return total

    def __call__(self, point: Tensor, windows: Tensor) -> tuple[Tensor, Tensor]:
        total = torch.stack(list(map(self._one, point, windows.tolist())))
        return total[:, 0], total[:, 1:]

    def terms(self, point: Tensor) -> Tensor:
        path = self._at(0, point)
        return torch.cat([path.terms(*block) for block in path.blocks(0, len(path.z))])
