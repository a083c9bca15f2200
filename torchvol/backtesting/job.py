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
from torchvol.fitting.estimates import TOO_SHORT, estimate
from torchvol.fitting.likelihood import Likelihood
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

    @plain_autograd()
    def run(self, rows: Values) -> tuple[Arrays, Arrays]:
        """From the chunk's own columns: arrays with a row for each fit, and (origins, horizon, ...) forecasts."""
        model, chunk, device = self.model, self.chunk, rows.y.device

        def on_device(array: np.ndarray) -> Tensor:
            return torch.tensor(array, device=device)

        column, start, stop = map(on_device, (chunk.column - chunk.columns.start, chunk.start, chunk.stop))
        sample = Sample(tree.outside_inference(rows), Windows.of(column, start, stop - start), self.backend)
        likelihood = Likelihood.of(model, sample)
        estimates = estimate(likelihood, self.effort, chunk.anchor)
        state, c, loglik = likelihood.end(estimates.params)

        fit, number = map(on_device, ragged_range(chunk.origins))
        columns, sane = Origins(likelihood, estimates.params, (state, c), fit, number * self.step).forecast(
            self.outlook
        )
        status = torch.where(estimates.usable[fit] & ~sane, Status.FAILED, estimates.status[fit])
        for values in columns.values():
            values[status > Status.MAX_ITERATIONS] = torch.nan

        loglik = torch.where(estimates.status < TOO_SHORT, loglik, torch.nan)
        fits = {"status": estimates.status, "loglik": loglik, "params": estimates.params}
        fits["remarks"] = likelihood.remarked(estimates.params) & estimates.usable[:, None]
        forecasts = {name: values.transpose(0, 1) for name, values in Values(columns, status=status).items()}
        return _to_numpy(fits), _to_numpy(forecasts)


def _to_numpy(tensors: dict[str, Tensor]) -> Arrays:
    return {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
