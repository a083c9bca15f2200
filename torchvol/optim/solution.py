"""Where each problem of a search stands."""

import enum
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchvol.engine.tree import rows_of


class Status(enum.IntEnum):
    CONVERGED = 0
    BOUNDARY = 1
    MAX_ITERATIONS = 2
    FAILED = 3


@dataclass(frozen=True)
class Solution:
    """Each problem's best point, as a row of one table, which costs less to pass about than its parts.

    The properties are views of it. `hessian` is the preconditioner of the last round, and (B, 0, 0) for a large P.
    """

    table: Tensor
    size: int  # P

    @classmethod
    def of(
        cls, value: Tensor, status: Tensor, iterations: Tensor, point: Tensor, gradient: Tensor, hessian: Tensor
    ) -> "Solution":
        columns = [torch.stack([value, status, iterations], -1), point, gradient, hessian.flatten(1)]
        return cls(torch.cat(columns, -1), point.shape[1])

    @property
    def value(self) -> Tensor:
        return self.table.select(1, 0)

    @property
    def status(self) -> Tensor:
        return self.table.select(1, 1)

    @property
    def iterations(self) -> Tensor:
        return self.table.select(1, 2)

    @property
    def point(self) -> Tensor:
        return self.table.narrow(1, 3, self.size)

    @property
    def gradient(self) -> Tensor:
        return self.table.narrow(1, 3 + self.size, self.size)

    @property
    def is_dense(self) -> bool:
        return self.table.shape[1] > 3 + 2 * self.size

    @property
    def hessian(self) -> Tensor:
        return self.table[:, 3 + 2 * self.size :].unflatten(1, (self.size * self.is_dense,) * 2)

    @property
    def converged(self) -> Tensor:
        return self.status <= Status.BOUNDARY.value

    def on_host(self) -> np.ndarray:
        """(3, B): the values, statuses and iterations."""
        return (self.table if self.table.is_cpu else self.table[:, :3].cpu()).numpy()[:, :3].T

    def unfinished(self, max_iterations: int) -> np.ndarray:
        """The numbers of the rows that have no verdict, and have iterations left."""
        _, status, iterations = self.on_host()
        return ((status == Status.MAX_ITERATIONS) & (iterations < max_iterations)).nonzero()[0]

    def __getitem__(self, rows: Tensor) -> "Solution":
        return Solution(rows_of(self.table, rows), self.size)

    def __add__(self, other: "Solution") -> "Solution":
        return Solution(torch.cat([self.table, other.table]), self.size)
