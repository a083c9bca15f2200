"""The work of one chunk: fit its windows, filter on to each origin, and forecast from there."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchvol.backtesting.origins import Origins
from torchvol.backtesting.schedule import Chunk
from torchvol.core import Dynamics, Sample, Values
from torchvol.engine import tree
from torchvol.engine.modes import plain_autograd
from torchvol.engine.windows import Windows
from torchvol.fitting.estimates import TOO_SHORT, Estimates, estimate
from torchvol.fitting.likelihood import Likelihood
from torchvol.fitting.options import OptimizerOptions
from torchvol.fitting.panel import Panel
from torchvol.fitting.reasons import explain
from torchvol.forecasting.options import ForecastOptions
from torchvol.optim.solution import Status

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Job:
    model: Dynamics
    chunk: Chunk
    step: int
    optimizer: OptimizerOptions
    forecast_options: ForecastOptions
    backend: str
    # The parameters and statuses of its fits, if an earlier run has them.
    known: tuple[np.ndarray, np.ndarray] | None = field(default=None, kw_only=True)

    @property
    def names(self) -> list[str]:
        """Of the fits' `params`."""
        return self.model.space.names

    def data(self, panel: Panel) -> Values:
        """What `run` needs."""
        return panel[self.chunk.columns].rows

    def all_data(self, panel: Panel) -> Values:
        """What `run_on` needs."""
        return panel.rows

    def is_listed(self, origin: np.ndarray) -> np.ndarray:
        """Whether the forecasts from each of these packed rows belong in the table."""
        return np.ones(len(origin), bool)

    def summed_outcomes(self, origin: np.ndarray, target: np.ndarray, forecasts: Arrays) -> np.ndarray | None:
        """The outcome from each origin to its target, where that is not the sum of the series' own rows."""
        return None

    def _likelihood(self, rows: Values, column: np.ndarray, start: np.ndarray, stop: np.ndarray) -> Likelihood:
        windows = Windows.from_numpy(column, start, stop - start, rows.y.device)
        return Likelihood.of(self.model, Sample(tree.outside_inference(rows), windows, self.backend))

    def _estimated(self, rows: Values) -> tuple[Likelihood, Estimates]:
        """With a lane for each of the chunk's fits."""
        chunk = self.chunk
        likelihood = self._likelihood(rows, chunk.column - chunk.columns.start, chunk.start, chunk.stop)
        if self.known is not None:
            return likelihood, Estimates.given(*on_device(rows, *self.known))
        return likelihood, estimate(likelihood, self.optimizer, chunk.anchor)

    @plain_autograd()
    def run(self, rows: Values) -> tuple[Arrays, Arrays]:
        """From the chunk's own columns: arrays with a row for each fit, and (origins, horizon, ...) forecasts."""
        chunk = self.chunk
        likelihood, estimates = self._estimated(rows)
        state, c, loglik = likelihood.end(estimates.params)

        fit, number = chunk.origin_numbers()
        places = torch.from_numpy(np.array([fit, number * self.step])).to(rows.y.device)
        origins = Origins(likelihood, estimates.params, (state, c), places[0], places[1], not number.any())
        columns, sane = origins.forecast(self.forecast_options)
        of_fits = Values(status=estimates.status, loglik=loglik, params=estimates.params)
        of_fits["remarks"] = likelihood.remarked(estimates.params)
        fits, forecasts, checks = to_numpy(of_fits, columns, Values(sane=sane))
        fits["loglik"][fits["status"] >= TOO_SHORT] = np.nan
        fits["remarks"] &= fits["status"][:, None] <= Status.MAX_ITERATIONS
        return fits, judged(forecasts, checks["sane"], fits["status"][fit])

    def run_on(self, rows: Values, old: Chunk, fits: Arrays, fit: np.ndarray, beyond: np.ndarray) -> Arrays:
        """From all the data: forecasts from earlier fits, each origin `beyond` rows after the window of its `fit`."""
        likelihood = self._likelihood(rows, old.column, old.start, old.stop)
        params, fit_of_origin, rows_beyond = on_device(rows, fits["params"], fit, beyond)
        origins = Origins(likelihood, params, likelihood.end(params)[:2], fit_of_origin, rows_beyond)
        columns, sane = origins.forecast(self.forecast_options)
        forecasts, checks = to_numpy(columns, Values(sane=sane))
        return judged(forecasts, checks["sane"], np.zeros_like(fit))

    def reasons(self, bad: Chunk, fits: Arrays, panel: Panel) -> list[str]:
        """Why each of these fits is not good."""
        likelihood = self._likelihood(panel.rows, bad.column, bad.start, bad.stop)
        return explain(likelihood, Estimates.given(*on_device(panel.rows, fits["params"], fits["status"])), panel)


def on_device(rows: Values, *arrays: np.ndarray) -> list[Tensor]:
    return [torch.tensor(array, device=rows.y.device) for array in arrays]


def judged(columns: Arrays, sane: np.ndarray, of_fit: np.ndarray) -> Arrays:
    """(horizon, origins, ...) columns as (origins, horizon, ...) arrays with a `status`, NaN where that is bad."""
    status = np.where((of_fit <= Status.MAX_ITERATIONS) & ~sane, Status.FAILED.value, of_fit)
    for values in columns.values():
        values[status > Status.MAX_ITERATIONS] = np.nan
    return {name: values.swapaxes(0, 1) for name, values in (columns | {"status": status}).items()}


def to_numpy(*groups: Values) -> list[Arrays]:
    """Copies of the tensors. They leave the device together, since the host waits for each transfer."""
    tensors = [tensor for group in groups for tensor in group.values()]
    joined = torch.cat([tensor.flatten() for tensor in tensors]).cpu()
    parts = joined.split([tensor.numel() for tensor in tensors])
    arrays = (part.view(tensor.shape).to(tensor.dtype).numpy() for part, tensor in zip(parts, tensors, strict=True))
    return [{name: next(arrays) for name in group} for group in groups]
