"""The one kind of job: estimate on some windows, and forecast from some origins. It runs here or on a Dask worker."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvol.core import Values
from torchvol.engine import tree
from torchvol.engine.modes import plain_autograd
from torchvol.fitting.estimates import TOO_SHORT
from torchvol.jobs.family import Arrays, Family, FitWindows, Forecasts, JobOptions, Origins
from torchvol.optim.solution import Status


class Results(NamedTuple):
    """What a job gives, on the host.

    Attributes:
        fits: Arrays with a row for each fit.
        forecasts: The columns and a `status`, each (origins, horizon, ...). The columns are NaN where that is bad.
    """

    fits: Arrays
    forecasts: Arrays


@dataclass(frozen=True)
class Job:
    """A piece of a fit or of a backtest that needs no other.

    Attributes:
        origins: None for a fit, whose forecasts are asked for later. Its results are then the fields of `Estimates`.
        known: The table of earlier fits to these windows, which then takes the place of estimation.
    """

    family: Family
    windows: FitWindows
    options: JobOptions
    origins: Origins | None = None
    known: Arrays | None = None

    @plain_autograd()
    def run(self, rows: Values) -> Results:
        """Do the work on data from `family.rows_of`, on the device where they are."""
        family = self.family
        rows = tree.outside_inference(rows)
        windows = self.windows if self.origins is None else self.windows.reaching(self.origins)
        if self.known is None:
            fits = family.estimate(rows, windows, self.options)
        else:
            fits = family.restore(rows, windows, self.known, self.options)
        if self.origins is None or self.options.forecast is None:
            return Results(_to_numpy(vars(fits.estimates))[0], {})

        results = results_on_host(fits.table, family.forecast(fits, self.origins, self.options.forecast), self.origins)
        status = results.fits["status"]
        results.fits["loglik"][status >= TOO_SHORT] = np.nan
        results.fits["remarks"][status > Status.MAX_ITERATIONS] = False
        return results


def results_on_host(table: Values, forecasts: Forecasts, origins: Origins) -> Results:
    """Bring a table of fits and their forecasts to the host. A forecast has its fit's status, unless it is not sane."""
    checks = {"is_sane": forecasts.is_sane} | ({} if forecasts.status is None else {"status": forecasts.status})
    fits, columns, checked = _to_numpy(table, forecasts.columns, checks)
    of_fit = checked.get("status", fits["status"])[origins.fit]
    status = np.where((of_fit <= Status.MAX_ITERATIONS) & ~checked["is_sane"], Status.FAILED.value, of_fit)
    for values in columns.values():
        values[status > Status.MAX_ITERATIONS] = np.nan
    return Results(fits, {name: values.swapaxes(0, 1) for name, values in (columns | {"status": status}).items()})


def _to_numpy(*groups: Mapping[str, Tensor]) -> list[Arrays]:
    """Copies of the tensors. They leave a GPU together, since the host waits for each transfer."""
    tensors = [tensor for group in groups for tensor in group.values()]
    if tensors[0].is_cpu:
        return [{name: tensor.numpy().copy() for name, tensor in group.items()} for group in groups]
    joined = torch.cat([tensor.flatten() for tensor in tensors]).cpu()
    parts = joined.split([tensor.numel() for tensor in tensors])
    arrays = (part.view(tensor.shape).to(tensor.dtype).numpy() for part, tensor in zip(parts, tensors, strict=True))
    return [{name: next(arrays) for name in group} for group in groups]
