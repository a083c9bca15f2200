"""Labelled data as tensors, each series packed to the top so that it has no gaps, and the way back."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchvol.core import Sample, Values
from torchvol.data import Admitted
from torchvol.engine.windows import Windows


def rows_of_observations(present: np.ndarray) -> np.ndarray:
    """(rows, N): the row of each series' first, second, ... observation."""
    if present.all():
        return np.broadcast_to(np.arange(len(present))[:, None], present.shape)
    return np.argsort(~present, axis=0, kind="stable")


def counts_before(present: np.ndarray) -> np.ndarray:
    """(rows + 1, N): how many observations each series has before each row."""
    return np.pad(present.cumsum(0, dtype=int), ((1, 0), (0, 0)))


@dataclass(frozen=True)
class Panel:
    rows: Values  # (T, N, ...)
    lengths: Tensor  # (N,)
    positions: np.ndarray  # (T, N): where each packed row stands in `index`
    index: pd.Index
    series: pd.Index
    maturities: pd.Index | None = None
    is_batch: bool = False

    @classmethod
    def pack(cls, data: Admitted, device: torch.device) -> "Panel":
        present = data.present
        index = data.index
        series = data.series
        complete = present.all()
        positions = rows_of_observations(present)
        rows = Values()
        for name, array in data.arrays.items():
            columns = np.arange(len(series)) % array.shape[1]
            # A kernel's lane walks down one series, so each series is contiguous in memory.
            packed = array.swapaxes(0, 1).copy() if complete else array[positions.T, columns[:, None]]
            tensor = torch.from_numpy(np.ascontiguousarray(packed)).to(device).transpose(0, 1)
            rows[name] = tensor.expand(-1, len(series), *array.shape[2:])
        lengths = torch.from_numpy(present.sum(0)).to(device)
        return cls(rows, lengths, positions, index, series, data.maturities, data.is_batch)

    @property
    def present(self) -> np.ndarray:
        """(T, N): where each series has an observation."""
        if (self.lengths == len(self.index)).all():
            return np.ones(self.positions.shape, bool)
        return self.unpack(self.lengths.new_ones(self.positions.shape)) > 0

    def with_calendar(self) -> "Panel":
        """The panel with one more input, `present` (rows, N), on the rows where any series has an observation."""
        present = self.present
        return replace(self, rows=Values(self.rows, present=self.rows.y.new_tensor(present[present.any(1)])))

    def unpacked(self) -> Admitted:
        arrays = {name: self.unpack(values) for name, values in self.rows.items()}
        return Admitted(arrays, self.present, self.index, self.series, self.maturities, self.is_batch)

    def __getitem__(self, columns: slice) -> "Panel":
        rows = Values({name: values[:, columns] for name, values in self.rows.items()})
        return replace(
            self,
            rows=rows,
            lengths=self.lengths[columns],
            positions=self.positions[:, columns],
            series=self.series[columns],
        )

    def sample(self, backend: str) -> Sample:
        return Sample(self.rows, Windows.leading(self.lengths), backend)

    def dates(self, rows: np.ndarray, columns: np.ndarray) -> pd.Index:
        """The labels of packed rows."""
        return self.index[self.positions[rows, columns]]

    def last_dates(self) -> pd.Index:
        """Each series' last label, or the panel's for an empty series."""
        return self.dates(self.lengths.cpu().numpy() - 1, np.arange(len(self.series)))

    @property
    def last_row(self) -> int:
        """Where the latest observation of any series stands in `index`."""
        lengths = self.lengths.cpu().numpy()
        return int(self.positions[lengths - 1, np.arange(len(lengths))][lengths > 0].max(initial=0))

    def unpack(self, values: Tensor, first_row: int = 0) -> np.ndarray:
        """(steps, N, ...) values for the packed rows from `first_row` on, as (T, N, ...) with NaN elsewhere."""
        array = values.detach().cpu().numpy()
        unpacked = np.full((len(self.index), *array.shape[1:]), np.nan)
        rows, columns = np.nonzero(first_row + np.arange(len(array))[:, None] < self.lengths.cpu().numpy())
        unpacked[self.positions[rows + first_row, columns], columns] = array[rows, columns]
        return unpacked

    def frame(self, values: Tensor, first_row: int = 0, inner: pd.Index | None = None) -> pd.DataFrame:
        """A (time, series) table, or with `inner` labels for a third axis, (time, (series, inner))."""
        columns = self.series
        if inner is not None:
            columns = pd.MultiIndex.from_product([self.series, inner], names=["series", inner.name])
        return pd.DataFrame(self.unpack(values, first_row).reshape(len(self.index), -1), self.index, columns)
