"""Q along the rows of many series. It is made a block of rows at a time, or at one row directly."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchvol.engine import tree
from torchvol.engine.backend import batch_multiple
from torchvol.engine.scan import scan_windows
from torchvol.engine.windows import Windows
from torchvol.models.dcc.recursion import CorrelationLaw, by_cholesky, log_density, unit_diagonal, whitened

_CELLS_AT_ONCE = 1 << 19
# The least eigenvalue of S that a regression relies on grows with the number of series, up to a limit.
_FLOOR_PER_SERIES = 0.002
_MOST_FLOOR = 0.1


@dataclass(frozen=True)
class CorrelationPath:
    """The correlations of one window, or with a leading axis, of a batch of windows.

    In place of a product with a missing z, Q takes its expectation under S given the others of that row. So Q stays
    positive definite, and a series that is away keeps its correlations.

    Attributes:
        z: (..., T, n), with NaN where a series has no return.
        target: S, (..., n, n).
        law: With parameters that are each (...).
        has_gaps: Whether any z may be NaN. A batch then has only one window.
    """

    z: Tensor
    target: Tensor
    law: CorrelationLaw
    has_gaps: bool
    backend: str

    def __getitem__(self, window: int) -> "CorrelationPath":
        return replace(self, z=self.z[window], target=self.target[window], law=tree.take(self.law, window))

    @property
    def rows(self) -> int:
        return self.z.shape[-2]

    def among(self, chosen: Tensor) -> "CorrelationPath":
        """The path of only the series at the positions (..., k)."""
        columns = chosen[..., None, :]
        target = self.target.take_along_dim(chosen[..., None], -2).take_along_dim(columns, -1)
        return replace(self, z=self.z.take_along_dim(columns, -1), target=target)

    @functools.cached_property
    def _precision(self) -> Tensor:
        """The inverse of S, to fill in a missing z. The smallest eigenvalues are mostly noise, and are raised."""
        values, vectors = torch.linalg.eigh(self.target.flatten(0, -2))
        return vectors / values.clamp(min=min(len(values) * _FLOOR_PER_SERIES, _MOST_FLOOR)) @ vectors.T

    def _gaps(self, filled: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For each set of series missing together: the rows, the series, and their covariance given the others.

        It writes their expectations into `filled`, which comes with NaN.
        """
        if not self.has_gaps:
            return
        filled = filled.flatten(0, -2)
        missing = filled.isnan()
        if not len(rows := missing.any(-1).nonzero()[:, 0]):
            return
        filled.nan_to_num_()
        patterns, which = missing[rows].unique(dim=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            same_gaps = rows[which == number]
            absent = pattern.nonzero()[:, 0]
            precision = self._precision[absent]
            # Each row is an absent series less its regression on the others.
            error = torch.linalg.solve(precision[:, absent], precision)
            filled[same_gaps[:, None], absent] = -filled[same_gaps] @ error.T
            yield same_gaps, absent, error @ self.target.flatten(0, -2) @ error.T

    def products(self, first: int, stop: int, chosen: Tensor | None = None) -> Tensor:
        """(rows, ..., k, k) z zᵀ, of all series or of the chosen (k,)."""
        filled = self.z[..., first:stop, :].movedim(-2, 0).clone()
        if chosen is None:
            chosen = torch.arange(self.z.shape[-1], device=self.z.device)
        products = filled.new_zeros(*filled.shape[:-1], len(chosen), len(chosen))
        for rows, absent, doubt in self._gaps(filled):
            place, among_absent = (chosen[:, None] == absent).nonzero().T
            products.flatten(0, -3)[rows[:, None, None], place[:, None], place] = doubt[among_absent][:, among_absent]
        filled = filled[..., chosen]
        return products.addcmul_(filled[..., :, None], filled[..., None, :])

    def before(self, row: int | Tensor) -> Tensor:
        """(..., n, n) Q of a row, or of each window's own: the recursion unrolled, S + a Σ b^k (z zᵀ - S)."""
        filled = self.z[..., :row, :] if isinstance(row, int) else self.z
        filled = filled.clone() if self.has_gaps else filled
        age = (
            (row if isinstance(row, int) else row[..., None]) - 1 - torch.arange(filled.shape[-2], device=filled.device)
        )
        weights = torch.where(age >= 0, self.law.weight_of_news(age.clamp(min=0)), 0.0)
        q = (1 - weights.sum(-1))[..., None, None] * self.target
        for rows, absent, doubt in self._gaps(filled):
            q[..., absent[:, None], absent] += weights[..., rows].sum() * doubt
        q = q + filled.mT @ (weights[..., None] * filled)
        return (q + q.mT) / 2

    def at_rows(self, window: np.ndarray, row: np.ndarray) -> Iterator[tuple[np.ndarray, Tensor]]:
        """Q at many places of a batch, each of which is a `window` and a `row` of it.

        Q is worked out directly at each window's first place, and runs on from there a block of rows at a time.

        Yields:
            places: (n,) the positions in `window` and `row` that the block holds.
            q: (n, series, series).
        """
        device = self.z.device
        first_row = np.full(len(self.z), row.max())
        np.minimum.at(first_row, window, row)
        offset = row - first_row[window]
        start = torch.from_numpy(first_row).to(device)
        first_q = self.before(start)
        blocks: Iterable[tuple[int, Tensor]] = [(0, first_q[None])]
        if offset.any():
            later_rows = (start[:, None] + torch.arange(int(offset.max()) + 1, device=device)).clamp(max=self.rows - 1)
            onward = replace(self, z=self.z.take_along_dim(later_rows[..., None], 1))
            blocks = onward.blocks(first_q)
        for first, block in blocks:
            if len(places := np.flatnonzero((offset >= first) & (offset < first + len(block)))):
                in_block, windows = torch.from_numpy(np.array([offset[places] - first, window[places]])).to(device)
                yield places, block[in_block, windows]

    def along(self, q: Tensor, products: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Run Q on from the first row's. It gives the Q after the last row, and each row's (rows, ..., k, k)."""
        windows = Windows.whole(len(products), q.numel(), q.device)
        c = tree.map_leaves(lambda values: values.expand_as(q).flatten(), (self.law.for_matrices, target))
        last, path = scan_windows(_step, q.flatten(), products.flatten(1), c, windows, backend=self.backend, key=_step)
        return last.view_as(q), path.reshape(products.shape)

    def spans(self) -> list[tuple[int, int]]:
        """The first row of each block, and the row after its last."""
        size = max(1, _CELLS_AT_ONCE * batch_multiple(self.z.device) // self.target.numel())
        return [(row, min(row + size, self.rows)) for row in range(0, self.rows, size)]

    def blocks(self, q: Tensor | None = None) -> Iterator[tuple[int, Tensor]]:
        """Each block's first row, and its (rows, ..., n, n) Q. The first Q is the one given, or S."""
        q = self.target if q is None else q
        for first, stop in self.spans():
            q, block = self.along(q, self.products(first, stop), self.target)
            yield first, block

    def terms(self, first: int, block: Tensor) -> Tensor:
        """(rows,) the log densities of a block of one window, less those of independent normals."""
        z = self.z[first : first + len(block)]
        return log_density(block, z.nan_to_num(), (~z.isnan()).double(), self.law.nu, by_cholesky)

    def uncorrelated(self) -> Tensor:
        """(T, n) one window's residuals with their correlations taken out. A row that lacks any series is NaN."""
        blocks = ((self.z[first : first + len(q)], q) for first, q in self.blocks())
        white = torch.cat([whitened(unit_diagonal(q), z)[1] for z, q in blocks])
        return white.masked_fill(self.z.isnan().any(-1, keepdim=True), torch.nan)


def _step(q: Tensor, products: Tensor, c: tuple[CorrelationLaw, Tensor]) -> tuple[Tensor, Tensor]:
    law, target = c
    return law.next_q(q, products, target), q
