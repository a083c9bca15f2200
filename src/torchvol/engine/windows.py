"""Stretches of one shared copy of the data, one for each lane of a batch."""

from dataclasses import dataclass

import torch
from torch import Tensor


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
        return Windows(self.column[lanes], self.start[lanes], self.length[lanes], self.ragged)

    @property
    def steps(self) -> int:
        return int(self.length.max()) if len(self) else 0

    def skip(self, rows: int) -> "Windows":
        """The same windows without their first rows. A negative count puts rows back."""
        dropped = self.length.clamp(max=rows)
        return Windows(self.column, self.start + dropped, self.length - dropped, self.ragged)

    def head(self, rows: int) -> "Windows":
        return Windows.of(self.column, self.start, self.length.clamp(max=rows))

    def gather(self, data: Tensor) -> Tensor:
        """Copy (T, N, ...) data to (steps, B, ...). A short lane repeats its last row."""
        offset = torch.arange(self.steps, device=data.device)[:, None]
        rows = self.start + torch.minimum(offset, self.length - 1)
        return data[rows.clamp(min=0), self.column]

    def check_inside(self, data: Tensor) -> None:
        """Kernels read raw memory, so a window outside the data must never reach one."""
        rows, columns = data.shape[:2]
        outside = (self.column < 0) | (self.column >= columns) | (self.start < 0) | (self.length < 0)
        if (outside | (self.start + self.length > rows)).any():
            raise ValueError(f"a window lies outside the data of {rows} rows and {columns} columns")
