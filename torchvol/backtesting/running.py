"""Does a backtest's jobs, wherever they run and whichever are done already."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchvol.backtesting.carrying import carry_through
from torchvol.backtesting.checkpoints import Checkpoints
from torchvol.backtesting.failures import fit_reasons, remark_lines
from torchvol.backtesting.job import Arrays, Job
from torchvol.backtesting.setup import ModelData
from torchvol.backtesting.shared_fits import SharedJob, by_series
from torchvol.backtesting.tables import fit_rows, forecast_rows, too_short_rows
from torchvol.fitting.cluster import run_tasks
from torchvol.fitting.reasons import too_short
from torchvol.progress import progress_bar

# By the number of its job.
Results = dict[int, tuple[Arrays, Arrays]]


class Outcome(NamedTuple):
    """The tables in the order of the jobs, a reason for each fit that is not good, and the models' remarks."""

    forecasts: pd.DataFrame
    fits: pd.DataFrame
    reasons: list[str] | None
    remarks: list[str]


def run_jobs(
    jobs: Sequence[tuple[str, Job]],
    data: Mapping[str, ModelData],
    checkpoints: Checkpoints,
    client: Any,
    device: torch.device,
    progress: bool | None,
    *,
    window: int,
    carry: bool,
    proxy: np.ndarray | None,
) -> Outcome:
    """With `carry`, the last good estimates stand in for failed ones. `proxy` (T, N) has realized variances."""
    sources = {name: its.fitted_to for name, its in data.items()}
    done = {number: found for number, named in enumerate(jobs) if (found := checkpoints.read(*named)) is not None}
    left = [(number, job) for number, (_, job) in enumerate(jobs) if number not in done]
    total = sum(len(job.chunk) for _, job in jobs)
    with progress_bar("fitting windows", total, progress, long=total > 200) as advance:
        advance(total - sum(len(job.chunk) for _, job in left))
        tasks = ((number, job.run, job.data(sources[jobs[number][0]])) for number, job in left)
        for number, results in run_tasks(tasks, client, device):
            checkpoints.write(*jobs[number], results)
            done[number] = results
            advance(len(jobs[number][1].chunk))
    jobs, done = _in_order_of_series(jobs, done)
    fits = list[pd.DataFrame]()
    reasons = list[str]()
    remarks = list[str]()
    names = dict.fromkeys(name for name, _ in jobs)
    for name in names:
        numbers = [number for number, (its, _) in enumerate(jobs) if its == name]
        own = [jobs[number][1] for number in numbers]
        arrays = [done[number] for number in numbers]
        made = [(job, fitted) for job, (fitted, _) in zip(own, arrays, strict=True) if not job.chunk.is_repeated]
        for job, fitted in made:
            reasons += fit_reasons(job, fitted, sources[name])
            fits.append(fit_rows(name, job, fitted, data[name].panel))
        if made:
            remarks += remark_lines(name, own[0], [fitted for _, fitted in made])
        if carry:
            carry_through(own, arrays, own[0].all_data(sources[name]))

    forecasts = [
        forecast_rows(name, job, done.pop(number)[1], data[name], proxy) for number, (name, job) in enumerate(jobs)
    ]
    for name, its in data.items():
        lengths = its.panel.lengths.cpu().numpy()
        if len(short := np.flatnonzero(lengths <= window)):
            fits.append(too_short_rows(name, its.panel, short))
            reasons += [f"{too_short(length, window + 1)}." for length in lengths[short]]
    return Outcome(_stacked(forecasts), _stacked(fits), reasons, remarks)


def _in_order_of_series(jobs: Sequence[tuple[str, Job]], done: Results) -> tuple[Sequence[tuple[str, Job]], Results]:
    """A model's jobs that were cut by date become one."""

    def kind(number: int) -> object:
        name, job = jobs[number]
        return (name, job.chunk.is_repeated) if isinstance(job, SharedJob) else number

    joined = list[tuple[str, Job]]()
    results = {}
    for _, run in itertools.groupby(range(len(jobs)), kind):
        numbers = list(run)
        name, job = jobs[numbers[0]]
        arrays = [done.pop(number) for number in numbers]
        shared = [its for _, its in (jobs[number] for number in numbers) if isinstance(its, SharedJob)]
        job, results[len(joined)] = by_series(shared, arrays) if shared else (job, arrays[0])
        joined.append((name, job))
    return joined, results


def _stacked(tables: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
