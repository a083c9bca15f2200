"""Jobs of models whose estimates all series share. They are cut by date, and not by series.

The shared estimates are made on the panel's own rows: after `window` of them, and then every `step` × `refit_every`.
Each series keeps its own origins and refits, and at a refit takes the latest shared estimates.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchvol.backtesting.job import Arrays, Job
from torchvol.backtesting.schedule import Chunk, Schedule, ragged_range
from torchvol.fitting.panel import rows_of_observations


@dataclass(frozen=True)
class SharedJob(Job):
    """`shared_stop` (fits,) counts the panel's rows that each fit's shared estimates are from."""

    schedule: Schedule
    shared_stop: np.ndarray


def shared_spacing(schedule: Schedule) -> int:
    return schedule.step * (schedule.refit_every or 10**9)


def by_date(
    chunks: Sequence[Chunk], present: np.ndarray, schedule: Schedule, most_dates: int
) -> list[tuple[Chunk, np.ndarray]]:
    """The same fits in chunks of up to so many shared estimates, each with its `shared_stop`.

    `present` (rows, N) is on the rows where any series has an observation.
    """
    spacing = shared_spacing(schedule)
    row = rows_of_observations(present)
    parts = []
    for is_repeated in (True, False):
        if not (alike := [chunk for chunk in chunks if chunk.is_repeated == is_repeated]):
            continue
        whole = Chunk.joined(alike)
        number = (row[whole.stop - 1, whole.column] + 1 - schedule.window) // spacing
        for block in np.unique(number // most_dates):
            fits = np.flatnonzero(number // most_dates == block)
            chunk = replace(whole[fits], anchor=np.arange(len(fits)))
            parts.append((chunk, schedule.window + spacing * number[fits]))
    return parts


def by_series(jobs: Sequence[SharedJob], results: Sequence[tuple[Arrays, Arrays]]) -> tuple[Job, tuple[Arrays, Arrays]]:
    """Finished jobs as one, whose fits are in the order of any other model's."""
    if len(jobs) == 1:
        return jobs[0], results[0]
    whole = Chunk.joined(job.chunk for job in jobs)
    order = np.lexsort((whole.stop, whole.column))
    fit, number = ragged_range(whole.origins[order])
    origins = (whole.origins.cumsum() - whole.origins)[order][fit] + number
    fits, forecasts = (
        {name: np.concatenate([result[part][name] for result in results])[rows] for name in results[0][part]}
        for part, rows in enumerate((order, origins))
    )
    shared_stop = np.concatenate([job.shared_stop for job in jobs])[order]
    return replace(jobs[0], chunk=whole[order], shared_stop=shared_stop), (fits, forecasts)
