"""Q along the rows of many series. It is made a block of rows at a time, or at one row directly."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchvol.core import Values
from torchvol.engine.backend import batch_multiple
from torchvol.engine.scan import scan_windows
from torchvol.engine.windows import Windows
from torchvol.models.dcc.recursion import by_cholesky, log_density, next_q, unit_diagonal, whitened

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
        p: The parameters, each (...).
        has_gaps: Whether any z may be NaN. A batch then has only one window.
    """

    z: Tensor
    target: Tensor
    p: Values
    has_gaps: bool
    backend: str

    def __getitem__(self, window: int) -> "CorrelationPath":
        p = Values({name: values[window] for name, values in self.p.items()})
        return replace(self, z=self.z[window], target=self.target[window], p=p)

    @property
    def rows(self) -> int:
        return self.z.shape[-2]

    def among(self, chosen: Tensor) -> "CorrelationPath":
        """Of the series at the positions (..., k)."""
        columns = chosen[..., None, :]
        target = self.target.take_along_dim(chosen[..., None], -2).take_along_dim(columns, -1)
        return replace(self, z=self.z.take_along_dim(columns, -1), target=target)

    @functools.cached_property
    def _precision(self) -> Tensor:
        """Of S, for the expectation of a missing z. Its smallest eigenvalues are mostly noise, and are raised."""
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
            its = rows[which == number]
            absent = pattern.nonzero()[:, 0]
            precision = self._precision[absent]
            # Each row is an absent series less its regression on the others.
            error = torch.linalg.solve(precision[:, absent], precision)
            filled[its[:, None], absent] = -filled[its] @ error.T
            yield its, absent, error @ self.target.flatten(0, -2) @ error.T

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
        weights = torch.where(age >= 0, self.p.a[..., None] * self.p.b[..., None] ** age.clamp(min=0), 0.0)
        q = (1 - weights.sum(-1))[..., None, None] * self.target
        for rows, absent, doubt in self._gaps(filled):
            q[..., absent[:, None], absent] += weights[..., rows].sum() * doubt
        q = q + filled.mT @ (weights[..., None] * filled)
        return (q + q.mT) / 2

    def along(self, q: Tensor, products: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """From the first row's Q: that after the last, and each row's (rows, ..., k, k). Elements are the lanes."""
        windows = Windows.whole(len(products), q.numel(), q.device)
        c = Values({name: self.p[name][..., None, None].expand_as(q).flatten() for name in ("a", "b")})
        c["target"] = target.flatten()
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
        return log_density(block, z.nan_to_num(), (~z.isnan()).double(), self.p.get("nu"), by_cholesky)

    def uncorrelated(self) -> Tensor:
        """(T, n) one window's residuals with their correlations taken out. A row that lacks any series is NaN."""
        blocks = ((self.z[first : first + len(q)], q) for first, q in self.blocks())
        white = torch.cat([whitened(unit_diagonal(q), z)[1] for z, q in blocks])
        return white.masked_fill(self.z.isnan().any(-1, keepdim=True), torch.nan)


def _step(q: Tensor, products: Tensor, c: Values) -> tuple[Tensor, Tensor]:
    return next_q(q, products, c.target, c.a, c.b), q
