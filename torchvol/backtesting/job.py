"""The work of one chunk: fit its windows, filter on to each origin, and forecast from there."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchvol.backtesting.origins import Origins
from torchvol.backtesting.schedule import Chunk, ragged_range
from torchvol.engine import tree
from torchvol.engine.modes import plain_autograd
from torchvol.engine.windows import Windows
from torchvol.fitting.estimates import TOO_SHORT, Estimates, estimate
from torchvol.fitting.likelihood import Likelihood
from torchvol.fitting.panel import Panel
from torchvol.fitting.reasons import explain
from torchvol.fitting.search import Effort
from torchvol.forecasting.outlook import Outlook
from torchvol.models.core import Dynamics, Sample, Values
from torchvol.optim.solution import Status

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Job:
    model: Dynamics
    chunk: Chunk
    step: int
    effort: Effort
    outlook: Outlook
    backend: str

    @property
    def names(self) -> list[str]:
        """Of the fits' `params`."""
        return self.model.space.names

    def data(self, panel: Panel) -> Values:
        """What `run` needs."""
        return panel[self.chunk.columns].rows

    def _likelihood(self, rows: Values, column: np.ndarray, start: np.ndarray, stop: np.ndarray) -> Likelihood:
        windows = Windows.of(*on_device(rows, column, start, stop - start))
        return Likelihood.of(self.model, Sample(tree.outside_inference(rows), windows, self.backend))

    @plain_autograd()
    def run(self, rows: Values) -> tuple[Arrays, Arrays]:
        """From the chunk's own columns: arrays with a row for each fit, and (origins, horizon, ...) forecasts."""
        chunk = self.chunk
        likelihood = self._likelihood(rows, chunk.column - chunk.columns.start, chunk.start, chunk.stop)
        estimates = estimate(likelihood, self.effort, chunk.anchor)
        state, c, loglik = likelihood.end(estimates.params)

        fit, number = on_device(rows, *ragged_range(chunk.origins))
        origins = Origins(likelihood, estimates.params, (state, c), fit, number * self.step)
        columns, sane = origins.forecast(self.outlook)
        loglik = torch.where(estimates.status < TOO_SHORT, loglik, torch.nan)
        fits = {"status": estimates.status, "loglik": loglik, "params": estimates.params}
        fits["remarks"] = likelihood.remarked(estimates.params) & estimates.usable[:, None]
        return to_numpy(fits), judged(columns, sane, estimates.status[fit])

    def run_on(self, rows: Values, old: Chunk, fits: Arrays, fit: np.ndarray, beyond: np.ndarray) -> Arrays:
        """From all the data: forecasts from earlier fits, each origin `beyond` rows after the window of its `fit`."""
        likelihood, (params, *where) = (
            self._likelihood(rows, old.column, old.start, old.stop),
            on_device(rows, fits["params"], fit, beyond),
        )
        columns, sane = Origins(likelihood, params, likelihood.end(params)[:2], *where).forecast(self.outlook)
        return judged(columns, sane, torch.zeros_like(where[0]))

    def reasons(self, bad: Chunk, fits: Arrays, panel: Panel) -> list[str]:
        """Why each of these fits is not good."""
        likelihood = self._likelihood(panel.rows, bad.column, bad.start, bad.stop)
        return explain(likelihood, Estimates.given(*on_device(panel.rows, fits["params"], fits["status"])), panel)


def on_device(rows: Values, *arrays: np.ndarray) -> list[Tensor]:
    return [torch.tensor(array, device=rows.y.device) for array in arrays]


def judged(columns: Values, sane: Tensor, of_fit: Tensor) -> Arrays:
    """(horizon, origins, ...) columns as (origins, horizon, ...) arrays with a `status`, NaN where that is bad."""
    status = torch.where((of_fit <= Status.MAX_ITERATIONS) & ~sane, Status.FAILED, of_fit)
    for values in columns.values():
        values[status > Status.MAX_ITERATIONS] = torch.nan
    return to_numpy({name: values.transpose(0, 1) for name, values in Values(columns, status=status).items()})


def to_numpy(tensors: dict[str, Tensor]) -> Arrays:
    return {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
