"""Q along the rows of many series. It is made a block of rows at a time, or at one row directly."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchvol.engine.scan import scan_windows
from torchvol.engine.windows import Windows
from torchvol.models.core import Values
from torchvol.models.correlation.recursion import by_cholesky, following, log_density, unit_diagonal, whitened

_CELLS_AT_ONCE = 1 << 19


@dataclass(frozen=True)
class Path:
    """`z` (T, n) has NaN where a series has no return. `p` holds 0-d parameters.

    In place of a product with a missing z, Q takes its expectation under S given the others of that row. So Q stays
    positive definite, and a series that is away keeps its correlations.
    """

    z: Tensor
    target: Tensor
    p: Values
    backend: str

    def among(self, chosen: Tensor) -> "Path":
        return replace(self, z=self.z[:, chosen], target=self.target[chosen][:, chosen])

    @functools.cached_property
    def _precision(self) -> Tensor:
        return torch.cholesky_inverse(torch.linalg.cholesky(self.target))

    def _gaps(self, filled: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For each set of series missing together: the rows, the series, and their covariance given the others.

        It writes their expectations into `filled`, which comes with NaN.
        """
        missing = filled.isnan()
        if not len(rows := missing.any(-1).nonzero()[:, 0]):
            return
        filled.nan_to_num_()
        patterns, which = missing[rows].unique(dim=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            its, absent = rows[which == number], pattern.nonzero()[:, 0]
            precision = self._precision[absent]
            doubt = torch.cholesky_inverse(torch.linalg.cholesky(precision[:, absent]))
            filled[its[:, None], absent] = -filled[its] @ precision.T @ doubt
            yield its, absent, doubt

    def products(self, first: int, stop: int, chosen: Tensor | None = None) -> Tensor:
        """(rows, k, k) z zᵀ, of all series or of the chosen ones."""
        filled, everyone = self.z[first:stop].clone(), torch.arange(self.z.shape[1], device=self.z.device)
        chosen = everyone if chosen is None else chosen
        products = filled.new_zeros(len(filled), len(chosen), len(chosen))
        for rows, absent, doubt in self._gaps(filled):
            place, among_absent = (chosen[:, None] == absent).nonzero().T
            products[rows[:, None, None], place[:, None], place] = doubt[among_absent][:, among_absent]
        return products.addcmul_(filled[:, chosen, None], filled[:, None, chosen])

    def before(self, row: int) -> Tensor:
        """(n, n) Q of this row: the recursion unrolled, S + a Σ b^k (z zᵀ - S) over the rows before it."""
        weights = self.p.a * self.p.b ** torch.arange(row - 1, -1, -1, device=self.z.device)
        filled, q = self.z[:row].clone(), (1 - weights.sum()) * self.target
        for rows, absent, doubt in self._gaps(filled):
            q = q.index_put((absent[:, None], absent), weights[rows].sum() * doubt, accumulate=True)
        q = q + filled.T @ (weights[:, None] * filled)
        return (q + q.T) / 2

    def along(self, q: Tensor, products: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """The Q after these rows, and the (rows, k, k) Q of each, from that of the first. Elements are the lanes."""
        windows, c = Windows.whole(len(products), q.numel(), q.device), Values(target=target.flatten())
        c.update({name: self.p[name].expand(q.numel()) for name in ("a", "b")})
        last, path = scan_windows(_step, q.flatten(), products.flatten(1), c, windows, backend=self.backend, key=_step)
        return last.view_as(q), path.reshape(products.shape)

    def spans(self, first: int, stop: int) -> list[tuple[int, int]]:
        size = max(1, _CELLS_AT_ONCE // self.target.numel())
        return [(row, min(row + size, stop)) for row in range(first, stop, size)]

    def blocks(self, first: int, stop: int) -> Iterator[tuple[int, Tensor]]:
        """Each block's first row, and its (rows, n, n) Q. They may reach the row after the data."""
        q = self.before(first)
        for begin, end in self.spans(first, min(stop, len(self.z))):
            q, block = self.along(q, self.products(begin, end), self.target)
            if end == len(self.z) < stop:
                block = torch.cat([block, q[None]])
            yield begin, block
        if first == len(self.z):
            yield first, q[None]

    def terms(self, first: int, block: Tensor) -> Tensor:
        """(rows,) the log densities of a block, less those of independent normals."""
        z = self.z[first : first + len(block)]
        return log_density(block, z.nan_to_num(), (~z.isnan()).double(), self.p.get("nu"), by_cholesky)

    def uncorrelated(self) -> Tensor:
        """(T, n) residuals with their correlations taken out. A row that lacks any series is NaN."""
        blocks = ((self.z[first : first + len(q)], q) for first, q in self.blocks(0, len(self.z)))
        white = torch.cat([whitened(unit_diagonal(q), z)[1] for z, q in blocks])
        return white.masked_fill(self.z.isnan().any(-1, keepdim=True), torch.nan)


def _step(q: Tensor, products: Tensor, c: Values) -> tuple[Tensor, Tensor]:
    return following(q, products, c.target, c.a, c.b), q
