"""A model with parameters for each series of a panel, and the tensors that follow from them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvol.core import Dynamics, Sample, Values
from torchvol.engine.modes import plain_autograd
from torchvol.engine.tree import outside_inference
from torchvol.engine.windows import Windows
from torchvol.fitting.cluster import chunk_multiplier, run_tasks, task_slots
from torchvol.fitting.estimates import TOO_SHORT, Estimates, estimate, screen
from torchvol.fitting.likelihood import Likelihood
from torchvol.fitting.options import OptimizerOptions
from torchvol.fitting.panel import Panel
from torchvol.fitting.reasons import explain
from torchvol.fitting.standard_errors import Information
from torchvol.optim.solution import Status

_LANES_AT_ONCE = 8192


@dataclass(frozen=True)
class Fitted:
    """`estimated` is false where the user gave the parameters. `before_update` holds the lengths they were for."""

    model: Dynamics
    panel: Panel
    estimates: Estimates
    backend: str
    estimated: bool = True
    options: dict[str, object] = field(default_factory=dict)
    before_update: Tensor | None = None

    @classmethod
    def at(cls, model: Dynamics, panel: Panel, params: Tensor, backend: str) -> "Fitted":
        status = torch.where(panel.lengths > model.recursion.lags, Status.CONVERGED, TOO_SHORT)
        fitted = cls(model, panel, Estimates.given(params, status), backend, estimated=False)
        screened = torch.from_numpy(screen(fitted.likelihood)).to(status.device)
        reason = torch.where(screened == Status.CONVERGED, Status.FAILED, screened)
        status.copy_(torch.where(fitted.loglik.isfinite(), status, reason))
        return fitted

    @property
    def fitted_lengths(self) -> Tensor:
        return self.panel.lengths if self.before_update is None else self.before_update

    @functools.cached_property
    def in_sample(self) -> Likelihood:
        return Likelihood.of(self.model, Sample(self.panel.rows, Windows.leading(self.fitted_lengths), self.backend))

    @functools.cached_property
    def likelihood(self) -> Likelihood:
        """Over all the data, started up from the rows that were fitted."""
        if self.before_update is None:
            return self.in_sample
        return self.in_sample.running_on(self.panel.sample(self.backend))

    @functools.cached_property
    def _end(self) -> tuple[Values, Values, Tensor]:
        return self.likelihood.end(self.estimates.params)

    @property
    def state_and_constants(self) -> tuple[Values, Values]:
        """As they stand after each series' last observation."""
        return self._end[:2]

    @property
    def loglik(self) -> Tensor:
        return torch.where(self.estimates.status < TOO_SHORT, self._end[2], torch.nan)

    @functools.cached_property
    def filtered(self) -> Values:
        """`Likelihood.filter`, with NaN for the series that have no estimates."""
        values = self.likelihood.filter(self.estimates.params)
        for series in values.values():
            series[:, ~self.loglik.isfinite()] = torch.nan
        return values

    @functools.cached_property
    def information(self) -> Information:
        if self.model.plan.is_shared:
            return Information.pooled(self.in_sample, self.estimates, self.panel.positions)
        return Information.at(self.in_sample, self.estimates.params)

    @functools.cached_property
    def reasons(self) -> list[str]:
        return explain(self.in_sample, self.estimates, self.panel, estimated=self.estimated)

    @functools.cached_property
    def not_estimated(self) -> Tensor:
        """(N, P) the parameters that the user held, or that the data left unidentified."""
        params = self.estimates.params
        space = self.model.space
        return self.in_sample.unidentified(params) & self.estimated | space.mask(space.held, params)

    def future(self, steps: int, rows: Values) -> Sample:
        return Sample(rows, Windows.whole(steps, len(self.panel.series), self.panel.lengths.device), self.backend)


class FitRequest(NamedTuple):
    """How and where a panel is to be fitted. `advance` is told of finished series. `start` (N, P) is one more start."""

    optimizer: OptimizerOptions
    backend: str
    client: Any
    device: torch.device
    advance: Callable[[int], None]
    start: np.ndarray | None


def estimate_panel(model: Dynamics, panel: Panel, request: FitRequest) -> Estimates:
    """Search groups of series small enough to hold at once, here or on a cluster."""
    optimizer, backend, client, device, advance, start = request
    size = max(1, _LANES_AT_ONCE * chunk_multiplier(client, device) // (optimizer.starts or model.plan.count))
    if client is not None:
        size = min(size, -(-len(panel.series) // task_slots(client)))
    if model.plan.is_shared:
        size = len(panel.series)
    groups = [slice(first, first + size) for first in range(0, len(panel.series), size)]

    def task(group: slice) -> tuple[Callable[..., list[Tensor]], Values]:
        part = panel[group]
        own = None if start is None else start[group]
        return functools.partial(_estimate_group, model, optimizer, backend, part.lengths.tolist(), own), part.rows

    tasks = ((number, *task(group)) for number, group in enumerate(groups))
    parts = {}
    for number, part in run_tasks(tasks, client, device):
        parts[number] = part
        advance(len(part[0]))
    columns = zip(*(parts[number] for number in sorted(parts)), strict=True)
    return Estimates(*(torch.cat(column).to(panel.lengths.device) for column in columns))


@plain_autograd()
def _estimate_group(
    model: Dynamics,
    optimizer: OptimizerOptions,
    backend: str,
    lengths: list[int],
    start: np.ndarray | None,
    rows: Values,
) -> list[Tensor]:
    windows = Windows.from_numpy(np.arange(len(lengths)), np.zeros(len(lengths)), np.array(lengths), rows.y.device)
    sample = Sample(outside_inference(rows), windows, backend)
    own = None if start is None else rows.y.new_tensor(start)
    return [tensor.cpu() for tensor in vars(estimate(Likelihood.of(model, sample), optimizer, start=own)).values()]
