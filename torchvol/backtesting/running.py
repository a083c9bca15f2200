"""Does a backtest's jobs, wherever they run, keeps their results on disk, and makes the tables of those."""

import hashlib
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchvol.backtesting.cutting import Cutting, Finished, stacked
from torchvol.backtesting.schedule import Chunk
from torchvol.backtesting.tables import fit_reasons, fit_rows, forecast_rows, remark_lines, too_short_rows
from torchvol.data import Data
from torchvol.engine.backend import BACKENDS
from torchvol.errors import check_choice
from torchvol.fitting.cluster import Task, Workers, chunk_multiplier, run_tasks
from torchvol.fitting.estimates import CARRIED
from torchvol.fitting.reasons import too_short
from torchvol.jobs.family import Origins
from torchvol.jobs.job import Results
from torchvol.optim.solution import Status
from torchvol.progress import progress_bar
from torchvol.storage import folders

# Origins × steps that are forecast at once from older estimates.
_ROWS_AT_ONCE = 1 << 18
# Marks the chunks whose value at risk is as forecasting/tails.py defines it. Those of commit e62b001 interpolate.
_TAILS_MARK = "tails_by_rank"


class Checkpoints:
    """The results of each finished chunk, in a file of their own. With no folder, nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = None if folder is None else folder / "chunks"

    def _path(self, name: str, chunk: Chunk) -> Path | None:
        if self._folder is None:
            return None
        # Named by content, so a file is never taken for a chunk that was cut differently.
        arrays = (chunk.column, chunk.start, chunk.stop, chunk.origins, chunk.anchor)
        digest = hashlib.sha256(repr(name).encode() + b"".join(array.astype("<i8").tobytes() for array in arrays))
        return self._folder / f"{digest.hexdigest()[:32]}.npz"

    def read(self, name: str, chunk: Chunk) -> Results | None:
        """The chunk's results, or None if they are missing or damaged. Outdated forecasts are left out."""
        if (path := self._path(name, chunk)) is None:
            return None
        try:
            with np.load(path, allow_pickle=False) as stored:
                arrays = dict(stored)
        except Exception:  # A damaged archive raises errors of many kinds.
            return None
        fits, forecasts = ({key[2:]: arrays[key] for key in arrays if key[0] == part} for part in "01")
        # The forecasts' status is written after all other results, so a file that was cut short lacks it.
        if "status" not in forecasts:
            return None
        # A chunk without remarks is from a release whose search differed, and must not be mixed in.
        if "remarks" not in fits:
            return None
        if _TAILS_MARK in arrays or not any(name.startswith("var_") for name in forecasts):
            return Results(fits, forecasts)
        # A panel model's tails are among its estimates. Others are simulated only beyond the first step.
        return None if "tails" in fits else Results(fits, forecasts if forecasts["status"].shape[1] == 1 else {})

    def write(self, name: str, chunk: Chunk, results: Results) -> None:
        if (path := self._path(name, chunk)) is None:
            return

        def write(partial: Path) -> None:
            partial.parent.mkdir(exist_ok=True)
            arrays = {f"{n}_{name}": values for n, part in enumerate(results) for name, values in part.items()}
            with partial.open("wb") as file:
                np.savez(file, allow_pickle=False, **arrays, **{_TAILS_MARK: np.ones(0)})

        folders.write_atomically(path, write)

    def discard(self) -> None:
        if self._folder is not None:
            shutil.rmtree(self._folder, ignore_errors=True)


class Outcome(NamedTuple):
    """The tables in the order of the jobs, a reason for each fit that is not good, and the models' remarks."""

    forecasts: pd.DataFrame
    fits: pd.DataFrame
    reasons: list[str] | None
    remarks: list[str]


@dataclass(frozen=True)
class Resources:
    """Where and how a run's work is done. `chunk_multiplier` is how many times the room of a CPU the device has."""

    workers: Workers
    backend: str
    progress: bool | None
    chunk_multiplier: int

    @classmethod
    def of(cls, client: Any, data: Data, device: Any, backend: str, progress: bool | None) -> "Resources":
        check_choice("backend", backend, BACKENDS)
        workers = Workers.of(client, data, device)
        return cls(workers, backend, progress, chunk_multiplier(*workers))


def run_jobs(
    work: Mapping[str, Cutting], resources: Resources, checkpoints: Checkpoints, proxy: np.ndarray | None
) -> Outcome:
    """Do the work of each model, by its name. `proxy` (T, N) has realized variances for the table of forecasts."""
    finished = _finished_chunks(work, resources, checkpoints)
    fits = list[pd.DataFrame]()
    forecasts = list[pd.DataFrame]()
    reasons = list[str]()
    remarks = list[str]()
    for name, cutting in work.items():
        parts = cutting.in_order_of_series(finished.pop(name))
        new_parts = [part for part in parts if not part.chunk.is_repeated]
        fits += [fit_rows(name, part, cutting) for part in new_parts]
        reasons += [reason for part in new_parts for reason in fit_reasons(part, cutting)]
        remarks += remark_lines(name, cutting.data.family.model, [part.fits for part in new_parts])
        del new_parts
        if cutting.settings.carries and parts:
            _carry_through_failures(parts, cutting)
        # Each part is let go as soon as it has become a table.
        while parts:
            forecasts.append(forecast_rows(name, parts.pop(0), cutting, proxy))

    for name, cutting in work.items():
        window = cutting.settings.schedule.window
        lengths = cutting.data.panel.lengths.cpu().numpy()
        if len(short := np.flatnonzero(lengths <= window)):
            fits.append(too_short_rows(name, cutting.data.panel, short))
            reasons += [f"{too_short(length, window + 1)}." for length in lengths[short]]
    return Outcome(_one_table(forecasts), _one_table(fits), reasons, remarks)


def _finished_chunks(
    work: Mapping[str, Cutting], resources: Resources, checkpoints: Checkpoints
) -> dict[str, list[Finished]]:
    """Each model's chunks in order, with their results: from a checkpoint if there is one, or else from their job."""
    chunks = [(name, chunk) for name, cutting in work.items() for chunk in cutting.chunks()]
    kept = {number: found for number, named in enumerate(chunks) if (found := checkpoints.read(*named)) is not None}
    results = {number: found for number, found in kept.items() if found.forecasts}
    left = [number for number in range(len(chunks)) if number not in results]

    def task(number: int) -> Task[int, Results]:
        name, chunk = chunks[number]
        cutting = work[name]
        known = kept[number].fits if number in kept else cutting.known_fits(chunk)
        job, rows = cutting.job(chunk, chunk.listed_origins(cutting.settings.schedule.step), known)
        return number, job.run, rows

    total = sum(len(chunk) for _, chunk in chunks)
    with progress_bar("fitting windows", total, resources.progress, long=total > 200) as advance:
        advance(sum(len(chunks[number][1]) for number in results))
        for number, of_job in run_tasks(map(task, left), *resources.workers):
            name, chunk = chunks[number]
            results[number] = of_job._replace(fits=kept[number].fits) if number in kept else of_job
            checkpoints.write(name, chunk, results[number])
            advance(len(chunk))
    finished: dict[str, list[Finished]] = {name: [] for name in work}
    for number, (name, chunk) in enumerate(chunks):
        finished[name].append(Finished(chunk, *results[number]))
    return finished


def _carry_through_failures(parts: Sequence[Finished], cutting: Cutting) -> None:
    """`on_failure="previous"`: in place, redo each forecast that is not good from the series' last good estimates.

    It runs after all the jobs of a model, since the last good fit may lie in another chunk.
    """
    whole = Chunk.joined(part.chunk for part in parts)
    table = stacked([part.fits for part in parts])
    last_good = _last_good_fit(whole, table["status"])
    size = max(1, _ROWS_AT_ONCE // cutting.settings.forecast_options.horizon)
    first_fit = 0
    for chunk, _, forecasts in parts:
        origins = chunk.listed_origins(cutting.settings.schedule.step)
        older_fit = last_good[first_fit + origins.fit]
        first_fit += len(chunk)
        beyond_older = chunk.stop[origins.fit] + origins.beyond - whole.stop[older_fit]
        is_bad = forecasts["status"] > Status.BOUNDARY
        needy = np.flatnonzero(is_bad.any(1) & (older_fit >= 0))
        for batch in (needy[first : first + size] for first in range(0, len(needy), size)):
            fits, fit = np.unique(older_fit[batch], return_inverse=True)
            older = replace(whole[fits], anchor=np.arange(len(fits)))
            known = {name: values[fits] for name, values in table.items()}
            job, rows = cutting.job(older, Origins(fit, beyond_older[batch]), known)
            carried = job.run(rows).forecasts
            origin, ahead = np.nonzero((carried["status"] <= Status.BOUNDARY) & is_bad[batch])
            for name, values in carried.items():
                forecasts[name][batch[origin], ahead] = CARRIED if name == "status" else values[origin, ahead]


def _last_good_fit(fits: Chunk, status: np.ndarray) -> np.ndarray:
    """For each fit, the latest good one of its series before it, or -1."""
    order = np.lexsort((fits.stop, fits.column))
    latest_so_far = np.maximum.accumulate(np.where(status[order] <= Status.BOUNDARY, np.arange(len(fits)), -1))
    earlier = np.empty(len(fits), int)
    earlier[order] = np.append(-1, np.where(latest_so_far < 0, -1, order[latest_so_far])[:-1])
    return np.where(fits.column[earlier] == fits.column, earlier, -1)


def _one_table(tables: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
