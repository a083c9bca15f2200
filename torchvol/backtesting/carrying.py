"""`on_failure="previous"`: the last good estimates filter on through a failed refit.

It runs after the chunks, since the last good fit may lie in another chunk.
"""

from collections.abc import Sequence

import numpy as np
import torch

from torchvol.backtesting.job import Arrays, Job
from torchvol.backtesting.origins import Origins
from torchvol.backtesting.schedule import ragged_range
from torchvol.engine.windows import Windows
from torchvol.fitting.estimates import CARRIED
from torchvol.fitting.likelihood import Likelihood
from torchvol.models.core import Sample, Values
from torchvol.optim.solution import Status

_ROWS_AT_ONCE = 1 << 18


def carry_through(jobs: Sequence[Job], results: Sequence[tuple[Arrays, Arrays]], rows: Values) -> None:
    """For all the jobs of one model, in order: replace each forecast that is not good, in place."""
    column, start, stop = (
        np.concatenate([vars(job.chunk)[name] for job in jobs]) for name in ("column", "start", "stop")
    )
    status, params = (np.concatenate([fits[name] for fits, _ in results]) for name in ("status", "params"))
    latest_good = np.maximum.accumulate(np.where(status <= Status.BOUNDARY, np.arange(len(status)), -1))
    earlier_good = np.concatenate([[-1], latest_good[:-1]])

    first_fit = 0
    for job, (_, forecasts) in zip(jobs, results, strict=True):
        fit, number = ragged_range(job.chunk.origins)
        fit, first_fit = fit + first_fit, first_fit + len(job.chunk)
        source, is_bad = earlier_good[fit], forecasts["status"] > Status.BOUNDARY
        needy = np.flatnonzero(is_bad.any(1) & (source >= 0) & (column[source] == column[fit]))
        size = max(1, _ROWS_AT_ONCE // job.outlook.horizon)
        for origins in (needy[first : first + size] for first in range(0, len(needy), size)):
            beyond = stop[fit[origins]] + number[origins] * job.step - stop[source[origins]]
            old, which = np.unique(source[origins], return_inverse=True)
            columns, sane = _run_on(job, rows, which, params[old], column[old], start[old], stop[old], beyond)
            lane, ahead = np.nonzero(sane & is_bad[origins])
            forecasts["status"][origins[lane], ahead] = CARRIED
            for name, values in columns.items():
                forecasts[name][origins[lane], ahead] = values[lane, ahead]


def _run_on(job: Job, rows: Values, fit: np.ndarray, *arrays: np.ndarray) -> tuple[Arrays, np.ndarray]:
    """(lanes, horizon, ...) forecasts from `params` fitted on rows `start` to `stop`, and filtered on `beyond` them."""
    params, column, start, stop, beyond = (torch.tensor(array, device=rows.y.device) for array in arrays)
    fitted = Likelihood.of(job.model, Sample(rows, Windows.of(column, start, stop - start), job.backend))
    origins = Origins(fitted, params, fitted.end(params)[:2], torch.from_numpy(fit).to(rows.y.device), beyond)
    columns, sane = origins.forecast(job.outlook)
    return {name: values.transpose(0, 1).cpu().numpy() for name, values in columns.items()}, sane.T.cpu().numpy()
