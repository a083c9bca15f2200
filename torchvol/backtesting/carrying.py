"""`on_failure="previous"`: the last good estimates filter on through a failed refit.

It runs after the chunks, since the last good fit may lie in another chunk.
"""

from collections.abc import Sequence

import numpy as np

from torchvol.backtesting.job import Arrays, Job
from torchvol.backtesting.schedule import Chunk
from torchvol.core import Values
from torchvol.fitting.estimates import CARRIED
from torchvol.optim.solution import Status

_ROWS_AT_ONCE = 1 << 18


def carry_through(jobs: Sequence[Job], results: Sequence[tuple[Arrays, Arrays]], rows: Values) -> None:
    """For all the jobs of one model, in order: replace each forecast that is not good, in place."""
    whole = Chunk.joined(job.chunk for job in jobs)
    fits = {name: np.concatenate([its[name] for its, _ in results]) for name in results[0][0]}
    order = np.lexsort((whole.stop, whole.column))
    earlier_good = np.empty(len(whole), int)
    latest_good = np.maximum.accumulate(np.where(fits["status"][order] <= Status.BOUNDARY, np.arange(len(whole)), -1))
    earlier_good[order] = np.concatenate([[-1], np.where(latest_good < 0, -1, order[latest_good])[:-1]])

    first_fit = 0
    for job, (_, forecasts) in zip(jobs, results, strict=True):
        fit, number = job.chunk.origin_numbers()
        fit = fit + first_fit
        first_fit = first_fit + len(job.chunk)
        source = earlier_good[fit]
        is_bad = forecasts["status"] > Status.BOUNDARY
        needy = np.flatnonzero(is_bad.any(1) & (source >= 0) & (whole.column[source] == whole.column[fit]))
        size = max(1, _ROWS_AT_ONCE // job.forecast_options.horizon)
        for origins in (needy[first : first + size] for first in range(0, len(needy), size)):
            beyond = whole.stop[fit[origins]] + number[origins] * job.step - whole.stop[source[origins]]
            old, which = np.unique(source[origins], return_inverse=True)
            found = job.run_on(rows, whole[old], {name: array[old] for name, array in fits.items()}, which, beyond)
            lane, ahead = np.nonzero((found["status"] <= Status.BOUNDARY) & is_bad[origins])
            for name, values in found.items():
                forecasts[name][origins[lane], ahead] = CARRIED if name == "status" else values[lane, ahead]
