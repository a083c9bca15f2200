"""Cuts one model's part of a backtest into chunks, and makes the job of each. Its family says what stays together.

Finished chunks are kept on disk under a hash of their arrays, so the cuts must be the same from release to release.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from torchvol.backtesting.continuing import EarlierRun
from torchvol.backtesting.inputs import ModelData
from torchvol.backtesting.schedule import Chunk, Schedule
from torchvol.core import Values
from torchvol.data.frames import ragged_range
from torchvol.fitting.multistart import OptimizerOptions
from torchvol.forecasting.options import ForecastOptions
from torchvol.jobs.family import Arrays, FitWindows, JobOptions, Origins, SharedFamily, SharedWindows
from torchvol.jobs.job import Job
from torchvol.optim.solution import Status


@dataclass(frozen=True)
class JobSettings:
    """What the jobs of every model have in common.

    Attributes:
        chunk_multiplier: How many times the room of a CPU the device has.
        carries: Whether the last good estimates stand in for failed ones.
    """

    schedule: Schedule
    optimizer: OptimizerOptions
    forecast_options: ForecastOptions
    backend: str
    chunk_multiplier: int
    carries: bool

    @property
    def job_options(self) -> JobOptions:
        return JobOptions(self.optimizer, self.backend, self.forecast_options)


class Finished(NamedTuple):
    """A chunk, with the `Results` of its job."""

    chunk: Chunk
    fits: Arrays
    forecasts: Arrays

    @classmethod
    def joined(cls, parts: Sequence["Finished"]) -> "Finished":
        """Several as one, whose fits go by series and then by date."""
        if len(parts) == 1:
            return parts[0]
        whole = Chunk.joined(part.chunk for part in parts)
        order = np.lexsort((whole.stop, whole.column))
        fit, number = ragged_range(whole.origins[order])
        origins = (whole.origins.cumsum() - whole.origins)[order][fit] + number
        fits = stacked([part.fits for part in parts], order)
        return cls(whole[order], fits, stacked([part.forecasts for part in parts], origins))


def stacked(tables: Sequence[Arrays], rows: np.ndarray | slice = slice(None)) -> Arrays:
    """Some rows of the tables, after they are put end to end."""
    return {name: np.concatenate([table[name] for table in tables])[rows] for name in tables[0]}


@dataclass(frozen=True)
class Cutting:
    """The work of a family that is cut by series, which is the plain case. `earlier` is a run to go on from."""

    data: ModelData
    settings: JobSettings
    earlier: EarlierRun | None

    @staticmethod
    def of(data: ModelData, settings: JobSettings, earlier: EarlierRun | None) -> "Cutting":
        kinds = {"series": Cutting, "date": _ByDate, "portfolio": _ByPortfolio}
        return kinds[data.family.cut_by](data, settings, earlier)

    def chunks(self) -> list[Chunk]:
        return self._chunks_of(self.data.panel.lengths.cpu().numpy(), self.earlier)

    def _chunks_of(
        self, lengths: np.ndarray, earlier: EarlierRun | None, width: int = 1, first_origin: int = 0
    ) -> list[Chunk]:
        """The chunks of series of these lengths, in the order of the series. `width` counts the assets in each fit."""
        settings = self.settings
        schedule = settings.schedule
        horizon = settings.forecast_options.horizon
        first_stop = np.full(len(lengths), max(schedule.window, first_origin + 1))
        unfinished = []
        if earlier is not None:
            unfinished = earlier.unfinished_fits(schedule, lengths, horizon, carry=settings.carries)
            first_stop = earlier.next_stops(schedule, lengths, first_stop)
        starts = settings.optimizer.starts or self.data.family.model.plan.count
        return [*unfinished, *schedule.chunks(lengths, first_stop, starts, horizon, settings.chunk_multiplier, width)]

    def known_fits(self, chunk: Chunk) -> Arrays | None:
        """The table of a chunk's fits, if the user gave their estimates or an earlier run made them."""
        if self.data.params is not None:
            params = self.data.params[chunk.column]
            status = np.where(np.isnan(params).any(1), Status.FAILED.value, Status.CONVERGED.value)
            return {"params": params, "status": status}
        if chunk.is_repeated and self.earlier is not None and self.earlier.params is not None:
            return {"params": self.earlier.params[chunk.earlier], "status": self.earlier.status[chunk.earlier]}
        return None

    def windows(self, chunk: Chunk) -> FitWindows:
        """The chunk's windows, as its family counts the rows and columns of the whole panel."""
        return FitWindows(chunk.column, chunk.start, chunk.stop, chunk.anchor)

    def job(self, chunk: Chunk, origins: Origins, known: Arrays | None) -> tuple[Job, Values]:
        """The job that forecasts from these origins of a chunk's fits, and the data that it runs on."""
        family = self.data.family
        first, last = int(chunk.column.min()), int(chunk.column.max())
        windows = replace(self.windows(chunk), column=chunk.column - first)
        job = Job(family, windows, self.settings.job_options, origins, known)
        return job, family.rows_of(self.data.panel[first : last + 1])

    def in_order_of_series(self, finished: list[Finished]) -> list[Finished]:
        """The finished chunks, so that their fits go by series and then by date."""
        return finished


class _ByDate(Cutting):
    """Shared estimates are made on the panel's own rows: after `window` of them, and then at the pace of the refits.

    Each series keeps its own origins and refits, and at a refit takes the latest shared estimates.
    """

    def _date_numbers(self, chunk: Chunk) -> np.ndarray:
        """(fits,) which of the shared estimates each fit takes."""
        schedule = self.settings.schedule
        rows = self.data.calendar_rows[chunk.stop - 1, chunk.column] + 1
        return (rows - schedule.window) // schedule.rows_between_refits

    def chunks(self) -> list[Chunk]:
        family = cast(SharedFamily, self.data.family)
        panel = self.data.panel
        settings = self.settings
        forecasts_of_a_fit = (settings.schedule.refit_every or len(panel.index)) * settings.forecast_options.horizon
        most_dates = family.dates_in_a_job(
            len(panel.series), forecasts_of_a_fit, settings.schedule.fits_per_anchor, settings.chunk_multiplier
        )
        chunks = []
        for _, alike in itertools.groupby(super().chunks(), lambda chunk: chunk.is_repeated):
            whole = Chunk.joined(alike)
            if family.always_expands:
                whole = replace(whole, start=np.zeros_like(whole.start))
            block = self._date_numbers(whole) // most_dates
            for fits in (np.flatnonzero(block == number) for number in np.unique(block)):
                chunks.append(replace(whole[fits], anchor=np.arange(len(fits))))
        return chunks

    def windows(self, chunk: Chunk) -> FitWindows:
        family = cast(SharedFamily, self.data.family)
        schedule = self.settings.schedule
        number = self._date_numbers(chunk)
        # The anchors follow from the schedule alone, so they are the same however the work is cut or resumed.
        stops = schedule.window + schedule.rows_between_refits * np.arange(number.max() + 1)
        anchors = family.anchors(stops, schedule.fits_per_anchor)
        starts = np.zeros_like(stops) if family.always_expands else schedule.start_of(stops)
        return replace(super().windows(chunk), shared=SharedWindows(starts[number], stops[number], anchors[number]))

    def job(self, chunk: Chunk, origins: Origins, known: Arrays | None) -> tuple[Job, Values]:
        return Job(self.data.family, self.windows(chunk), self.settings.job_options, origins, known), self.data.rows

    def in_order_of_series(self, finished: list[Finished]) -> list[Finished]:
        groups = itertools.groupby(finished, lambda part: part.chunk.is_repeated)
        return [Finished.joined(list(alike)) for _, alike in groups]


class _ByPortfolio(Cutting):
    """Portfolios that have returns on the same rows share their chunks, each of which has the same windows for all."""

    def chunks(self) -> list[Chunk]:
        data = self.data
        assets = data.fitted_to
        lengths = data.panel.lengths.cpu().numpy()
        group = np.unique(data.panel.present[assets.present.any(1)], axis=1, return_inverse=True)[1].ravel()
        chunks = []
        for portfolios in (np.flatnonzero(group == number) for number in dict.fromkeys(group.tolist())):
            earlier = None if self.earlier is None else self.earlier.of_one_series(portfolios[0])
            first_origin = data.holdings.first_origin if data.holdings else 0
            for chunk in self._chunks_of(lengths[portfolios[:1]], earlier, len(assets.series), first_origin):
                chunks.append(Chunk.joined(replace(chunk, column=chunk.column + column) for column in portfolios))
        return chunks

    def windows(self, chunk: Chunk) -> FitWindows:
        row = self.data.calendar_rows
        start, last = row[chunk.start, chunk.column], row[chunk.stop - 1, chunk.column]
        return FitWindows(chunk.column, start, last + 1, chunk.anchor)

    def job(self, chunk: Chunk, origins: Origins, known: Arrays | None) -> tuple[Job, Values]:
        windows = self.windows(chunk)
        row = self.data.calendar_rows[chunk.stop[origins.fit] - 1 + origins.beyond, chunk.column[origins.fit]]
        on_calendar = Origins(origins.fit, row + 1 - windows.stop[origins.fit])
        return Job(self.data.family, windows, self.settings.job_options, on_calendar, known), self.data.rows
