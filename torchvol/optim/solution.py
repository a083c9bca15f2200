"""Where each problem of a search stands."""

import enum
from dataclasses import dataclass

from torch import Tensor

from torchvol.engine.tree import rows_of


class Status(enum.IntEnum):
    CONVERGED = 0
    BOUNDARY = 1
    MAX_ITERATIONS = 2
    FAILED = 3


# The first columns of a solution's table. The point and the Hessian follow.
SCALARS = ("value", "status", "iterations", "rounds", "first_value")


@dataclass(frozen=True)
class Solution:
    """Each problem's best point, as a row of one table, which costs less to pass about than its parts.

    The properties are views of the table. A problem that has no verdict yet has the status MAX_ITERATIONS.
    """

    table: Tensor
    size: int  # P

    def __len__(self) -> int:
        return self.table.shape[0]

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
    def first_value(self) -> Tensor:
        """The value where the last descent began."""
        return self.table.select(1, 4)

    @property
    def point(self) -> Tensor:
        return self.table.narrow(1, len(SCALARS), self.size)

    @property
    def scalars(self) -> Tensor:
        return self.table[:, : len(SCALARS)]

    @property
    def without_hessian(self) -> Tensor:
        return self.table[:, : len(SCALARS) + self.size]

    @property
    def converged(self) -> Tensor:
        return self.status <= Status.BOUNDARY.value

    def __getitem__(self, rows: Tensor | slice) -> "Solution":
        return Solution(rows_of(self.table, rows), self.size)
