"""Stretches of one shared copy of the data, one for each lane of a batch."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvol.engine.modes import is_transformed


class Extent(NamedTuple):
    """Bounds on some windows that the host holds, since reading them from a GPU would make it wait."""

    least: int  # of all columns, starts and lengths
    rows: int
    columns: int
    shortest: int
    longest: int
    largest_group: int = 1  # the most windows that a grouped program sums for one lane

    @classmethod
    def of(cls, column: np.ndarray, start: np.ndarray, length: np.ndarray) -> "Extent":
        if not len(length):
            return cls(0, 0, 0, 0, 0)
        shortest = int(length.min())
        least = min(int(column.min()), int(start.min()), shortest)
        return cls(least, int((start + length).max()), int(column.max()) + 1, shortest, int(length.max()))

    def is_inside(self, data: Tensor) -> bool:
        return self.least >= 0 and self.rows <= data.shape[0] and self.columns <= data.shape[1]


@dataclass(frozen=True)
class Windows:
    """Lane b reads rows start[b] to start[b] + length[b] - 1 of column[b]. Each is an int64 (B,).

    A subset inherits `ragged`, so that it keeps to one kernel, and the `extent`, which is then no longer exact.
    """

    column: Tensor
    start: Tensor
    length: Tensor
    ragged: bool
    extent: Extent
    is_exact: bool = True

    @classmethod
    def of(cls, column: Tensor, start: Tensor, length: Tensor) -> "Windows":
        extent = _measured(column, start, length)
        return cls(column.contiguous(), start.contiguous(), length.contiguous(), _is_ragged(extent), extent)

    @classmethod
    def from_numpy(cls, column: np.ndarray, start: np.ndarray, length: np.ndarray, device: torch.device) -> "Windows":
        extent = Extent.of(column, start, length)
        fields = torch.from_numpy(np.array([column, start, length], dtype=np.int64)).to(device)
        return cls(fields[0], fields[1], fields[2], _is_ragged(extent), extent)

    @classmethod
    def leading(cls, length: Tensor) -> "Windows":
        """The first length[b] rows of column b."""
        return cls.of(torch.arange(len(length), device=length.device), torch.zeros_like(length), length)

    @classmethod
    def whole(cls, steps: int, lanes: int, device: torch.device) -> "Windows":
        """The first `steps` rows of column b."""
        return cls.of_columns(torch.arange(lanes, device=device), lanes, steps)

    @classmethod
    def of_columns(cls, column: Tensor, columns: int, steps: int) -> "Windows":
        """The first `steps` rows of column[b], which is below `columns`."""
        extent = Extent(0, steps, columns, steps, steps)
        return cls(column, torch.zeros_like(column), torch.full_like(column, steps), False, extent)

    def __len__(self) -> int:
        return self.length.shape[0]

    def __getitem__(self, lanes: Tensor | slice) -> "Windows":
        if isinstance(lanes, Tensor) and lanes.dtype == torch.int64:
            column, start, length = self._stacked.index_select(1, lanes).unbind()
        else:
            column, start, length = (field[lanes] for field in self.contiguous)
        return Windows(column, start, length, self.ragged, self.extent, is_exact=False)

    @functools.cached_property
    def _stacked(self) -> Tensor:
        return torch.stack([self.column, self.start, self.length])

    @functools.cached_property
    def steps(self) -> int:
        """The length of the longest."""
        if not len(self):
            return 0
        if self.is_exact or not _is_ragged(self.extent):
            return self.extent.longest
        return int(self.length.max())

    @functools.cached_property
    def float_length(self) -> Tensor:
        return self.length.double()

    @functools.cached_property
    def contiguous(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.column.contiguous(), self.start.contiguous(), self.length.contiguous()

    def skip(self, rows: int) -> "Windows":
        """The same windows without their first rows. A negative count puts rows back."""
        if not rows:
            return self
        dropped = self.length.clamp(max=rows)
        old = self.extent
        extent = old._replace(
            least=old.least + rows if rows < 0 else min(old.least, 0),
            shortest=max(0, old.shortest - rows),
            longest=max(0, old.longest - rows),
        )
        return Windows(self.column, self.start + dropped, self.length - dropped, self.ragged, extent, self.is_exact)

    def in_groups(self, largest: int) -> "Windows":
        """The same windows, as the members of groups of up to this size."""
        return replace(self, extent=self.extent._replace(largest_group=largest))

    def to(self, device: torch.device) -> "Windows":
        column, start, length = self._stacked.to(device).unbind()
        return replace(self, column=column, start=start, length=length)

    def of_own_columns(self) -> "Windows":
        """The same lengths, in data that `gather` gave."""
        lanes = torch.arange(len(self), device=self.length.device)
        extent = Extent(0, self.steps, len(self), min(self.extent.shortest, self.steps), self.steps)
        return Windows(lanes, torch.zeros_like(lanes), self.length, self.ragged, extent)

    def head(self, rows: int) -> "Windows":
        """The first rows of each."""
        old = self.extent
        extent = old._replace(shortest=min(old.shortest, rows), longest=min(old.longest, rows))
        return Windows(self.column, self.start, self.length.clamp(max=rows), _is_ragged(extent), extent, self.is_exact)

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

    def check_inside(self, data: Tensor) -> None:
        """Kernels read raw memory, so a window outside the data must never reach one."""
        if not self.extent.is_inside(data) and not _measured(*self.contiguous).is_inside(data):
            raise ValueError(f"a window lies outside the data of {data.shape[0]} rows and {data.shape[1]} columns")


class Batch(NamedTuple):
    """What a kernel is called with: (B, ...) inputs, and any (T, N, ...) streams with the windows that lie in them."""

    inputs: Sequence[Tensor]
    streams: Sequence[Tensor] = ()
    windows: Windows | None = None

    @property
    def lanes(self) -> int:
        return self._first.shape[0]

    @property
    def device(self) -> torch.device:
        return self._first.device

    @property
    def _first(self) -> Tensor:
        return self.inputs[0] if self.inputs or self.windows is None else self.windows.length

    def to(self, device: torch.device) -> "Batch":
        """A copy on another device."""
        inputs = [tensor.detach().to(device) for tensor in self.inputs]
        streams = [with_same_strides(stream.detach(), lambda data: data.to(device)) for stream in self.streams]
        return Batch(inputs, streams, None if self.windows is None else self.windows.to(device))


def with_same_strides(stream: Tensor, convert: Callable[[Tensor], Tensor]) -> Tensor:
    """The stream in another type or on another device. Data that several columns share are not copied for each."""
    span = 1 + sum((size - 1) * stride for size, stride in zip(stream.shape, stream.stride(), strict=True))
    if not stream.numel() or span > 2 * stream.numel():
        return convert(stream)
    return convert(stream.as_strided((span,), (1,))).as_strided(stream.shape, stream.stride())


def _is_ragged(extent: Extent) -> bool:
    return extent.shortest != extent.longest


def _measured(column: Tensor, start: Tensor, length: Tensor) -> Extent:
    fields = torch.stack([column, start, length])
    if is_transformed([fields]):
        # Inside a transform a tensor has no memory of its own for NumPy to read.
        return Extent.of(*np.array(fields.tolist(), dtype=np.int64))
    return Extent.of(*fields.cpu().numpy())
