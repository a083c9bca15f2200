"""Stretches of one shared copy of the data, one for each lane of a batch."""

import functools
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchvol.engine.modes import is_transformed
from torchvol.engine.tree import rows_of


@dataclass(frozen=True)
class Windows:
    """Lane b reads rows start[b] to start[b] + length[b] - 1 of column[b]. Each is an int64 (B,)."""

    column: Tensor
    start: Tensor
    length: Tensor
    # Subsets inherit this, so a shrinking batch keeps to one kernel.
    ragged: bool

    @classmethod
    def of(cls, column: Tensor, start: Tensor, length: Tensor) -> "Windows":
        ragged = bool((length != length[:1]).any())
        return cls(column.contiguous(), start.contiguous(), length.contiguous(), ragged)

    @classmethod
    def leading(cls, length: Tensor) -> "Windows":
        """The first length[b] rows of column b."""
        return cls.of(torch.arange(len(length), device=length.device), torch.zeros_like(length), length)

    @classmethod
    def whole(cls, steps: int, lanes: int, device: torch.device) -> "Windows":
        return cls.leading(torch.full((lanes,), steps, device=device))

    def __len__(self) -> int:
        return self.length.shape[0]

    def __getitem__(self, lanes: Tensor | slice) -> "Windows":
        column, start, length = (rows_of(field, lanes) for field in self.contiguous)
        return Windows(column, start, length, self.ragged)

    @functools.cached_property
    def steps(self) -> int:
        return int(self._host(self.length).max()) if len(self) else 0

    @functools.cached_property
    def contiguous(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.column.contiguous(), self.start.contiguous(), self.length.contiguous()

    def skip(self, rows: int) -> "Windows":
        """The same windows without their first rows. A negative count puts rows back."""
        if not rows:
            return self
        dropped = self.length.clamp(max=rows)
        return Windows(self.column, self.start + dropped, self.length - dropped, self.ragged)

    def of_own_columns(self) -> "Windows":
        """The same lengths, in data that `gather` gave."""
        lanes = torch.arange(len(self), device=self.length.device)
        return Windows(lanes, torch.zeros_like(lanes), self.length, self.ragged)

    def head(self, rows: int) -> "Windows":
        return Windows.of(self.column, self.start, self.length.clamp(max=rows))

    @functools.cached_property
    def common_start(self) -> int | None:
        """Where every window begins, if lane b reads column b and all begin together."""
        own = torch.arange(len(self), device=self.column.device)
        return (
            int(self.start[0]) if len(self) and ((self.column == own) & (self.start == self.start[0])).all() else None
        )

    def gather(self, data: Tensor) -> Tensor:
        """Copy (T, N, ...) data to (steps, B, ...). A short lane repeats its last row."""
        offset = torch.arange(self.steps, device=data.device)[:, None]
        rows = self.start + torch.minimum(offset, self.length - 1)
        return data[rows.clamp(min=0), self.column]

    @functools.cached_property
    def _extent(self) -> tuple[int, int, int]:
        """The least number in any field, and how many rows and columns the windows reach."""
        column, start, length = map(self._host, self.contiguous)
        return int(min(column.min(), start.min(), length.min())), int((start + length).max()), int(column.max()) + 1

    @staticmethod
    def _host(field: Tensor) -> Any:
        """NumPy reduces a small array in a third of the time."""
        return field.numpy() if field.is_cpu and not is_transformed([field]) else field

    @property
    def columns_reached(self) -> int:
        return self._extent[2]

    def check_inside(self, data: Tensor) -> None:
        """Kernels read raw memory, so a window outside the data must never reach one."""
        least, rows, columns = self._extent if len(self) else (0, 0, 0)
        if least < 0 or rows > data.shape[0] or columns > data.shape[1]:
            raise ValueError(f"a window lies outside the data of {data.shape[0]} rows and {data.shape[1]} columns")
