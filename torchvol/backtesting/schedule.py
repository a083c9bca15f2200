"""Which windows of a series are fitted and which origins each fit serves, listed in chunks of a bounded size."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from torchvol.data.frames import ragged_range
from torchvol.errors import check_choice, check_count
from torchvol.jobs.family import Origins

# Bounds on a chunk: its fits, the lanes of its full searches, and the rows it filters or forecasts.
_MOST_FITS = 12_288
_MOST_LANES = 8_192
_MOST_ROWS = 500_000


@dataclass(frozen=True)
class Chunk:
    """Fits that can be made and forecast from without any other. Each array is (fits,)."""

    column: np.ndarray
    start: np.ndarray  # the window's first packed row
    stop: np.ndarray  # one past its last, which is its first origin
    origins: np.ndarray  # how many origins use this fit
    anchor: np.ndarray  # the fit of this chunk whose optima it starts from
    skipped: np.ndarray  # how many origins before those an earlier run has done
    earlier: np.ndarray  # which of an earlier run's fits it is, or -1

    def __len__(self) -> int:
        return len(self.column)

    def __getitem__(self, fits: np.ndarray | slice) -> "Chunk":
        """Some of the fits. Their anchors no longer hold."""
        return Chunk(*(array[fits] for array in vars(self).values()))

    @classmethod
    def joined(cls, chunks: Iterable["Chunk"]) -> "Chunk":
        return cls(*map(np.concatenate, zip(*(vars(chunk).values() for chunk in chunks), strict=True)))

    @property
    def is_repeated(self) -> bool:
        """Whether an earlier run made these fits, and only some of their forecasts are new."""
        return bool(self.earlier[0] >= 0)

    def listed_origins(self, step: int) -> Origins:
        """Every origin of every fit, in order, when they lie so many rows apart."""
        fit, number = ragged_range(self.origins)
        return Origins(fit, (number + self.skipped[fit]) * step)


@dataclass(frozen=True)
class Schedule:
    window: int
    step: int = 1
    refit_every: int | None = 1
    expanding: bool = False
    search_every: int | None = None

    def __post_init__(self) -> None:
        check_count("window", self.window, 2)
        check_count("step", self.step, 1, 10**9)
        check_choice("expanding", self.expanding, (True, False))
        for name in ("refit_every", "search_every"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 1, 10**9)

    @property
    def fits_per_anchor(self) -> int:
        """By default the full search is repeated when 50 rows are new, held to between 2.5 and 10% of the window."""
        rows = min(self.window // 10, max(50, self.window // 40))
        return self.search_every or max(1, rows // (self.step * (self.refit_every or 1)))

    @property
    def rows_between_refits(self) -> int:
        return self.step * (self.refit_every or 10**9)

    def origin_count(self, lengths: np.ndarray, first_stop: np.ndarray) -> np.ndarray:
        """How many origins each series has from the end of its first window on. An origin needs a row after it."""
        return np.maximum(0, -((first_stop - lengths) // self.step))

    def start_of(self, stop: np.ndarray) -> np.ndarray:
        return np.zeros_like(stop) if self.expanding else stop - self.window

    def chunks(
        self, lengths: np.ndarray, first_stop: np.ndarray, starts: int, horizon: int, multiplier: int, width: int
    ) -> list[Chunk]:
        """Chunks of all the fits for series of these lengths, whose first windows stop at these rows.

        `multiplier` scales the size of a chunk, and `width` counts the series in each fit.
        """
        origin_count = self.origin_count(lengths, first_stop)
        refit_every = self.refit_every or max(1, int(origin_count.max()))
        column, number = ragged_range(-(-origin_count // refit_every))
        stop = first_stop[column] + number * refit_every * self.step
        origins = np.minimum(refit_every, origin_count[column] - number * refit_every)
        anchor = np.arange(len(column)) - number % self.fits_per_anchor
        whole = Chunk(column, self.start_of(stop), stop, origins, anchor, np.zeros_like(stop), np.full_like(stop, -1))

        rows_per_fit = int(origins.max(initial=1)) * max(self.step if refit_every > 1 else 1, horizon)
        size = min(_MOST_FITS, _MOST_LANES * self.fits_per_anchor // starts, _MOST_ROWS // rows_per_fit)
        firsts = np.unique(anchor[:: max(1, size // width) * multiplier])
        parts = [slice(first, last) for first, last in zip(firsts, [*firsts[1:], len(column)], strict=False)]
        return [replace(whole[part], anchor=anchor[part] - part.start) for part in parts]
