"""Does a backtest's jobs, wherever they run and whichever are done already."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import torch

from torchvol.backtesting.checkpoints import Checkpoints
from torchvol.backtesting.job import Job
from torchvol.backtesting.tables import fit_rows, forecast_rows
from torchvol.estimation.cluster import run_tasks
from torchvol.estimation.panel import Panel
from torchvol.progress import progress_bar


def run_jobs(
    jobs: Sequence[tuple[str, Job]],
    panel: Panel,
    checkpoints: Checkpoints,
    client: Any,
    device: torch.device,
    progress: bool | None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The forecasts and the fits, in the order of the jobs."""
    done = {number: found for number, named in enumerate(jobs) if (found := checkpoints.read(*named)) is not None}
    left = [(number, job) for number, (_, job) in enumerate(jobs) if number not in done]
    total = sum(len(job.chunk) for _, job in jobs)
    with progress_bar("fitting windows", total, progress, long=total > 200) as advance:
        advance(total - sum(len(job.chunk) for _, job in left))
        tasks = ((number, job.run, panel[job.chunk.columns].rows) for number, job in left)
        for number, results in run_tasks(tasks, client, device):
            checkpoints.write(*jobs[number], results)
            done[number] = results
            advance(len(jobs[number][1].chunk))
    fits = [fit_rows(name, job, done[number][0], panel) for number, (name, job) in enumerate(jobs)]
    forecasts = [forecast_rows(name, job, done.pop(number)[1], panel) for number, (name, job) in enumerate(jobs)]
    return pd.concat(forecasts, ignore_index=True), pd.concat(fits, ignore_index=True)
