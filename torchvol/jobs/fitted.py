"""A fit to a whole panel: one window for each series, and the tensors that follow from its estimates."""

import functools
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchvol.core import Dynamics, Sample, Values
from torchvol.engine.windows import Windows
from torchvol.fitting.cluster import Task, Workers, chunk_multiplier, run_tasks, task_slots
from torchvol.fitting.estimates import TOO_SHORT, Estimates, screen
from torchvol.fitting.likelihood import Likelihood
from torchvol.fitting.multistart import OptimizerOptions
from torchvol.fitting.panel import Panel
from torchvol.fitting.reasons import explain
from torchvol.fitting.standard_errors import Information
from torchvol.forecasting.options import ForecastOptions
from torchvol.jobs.family import Arrays, Family, FitWindows, JobOptions, Origins, SharedWindows
from torchvol.jobs.job import Job, Results, results_on_host
from torchvol.jobs.series import SeriesFits
from torchvol.optim.solution import Status

# Series × starts in one job on a CPU. It bounds the memory that a fit takes.
_LANES_AT_ONCE = 8192


@dataclass(frozen=True)
class Fitted:
    """A model with parameters for each series of a panel.

    Attributes:
        estimated: False where the user gave the parameters.
        options: Those of the search.
        before_update: (N,) the lengths of the series when they were fitted, if rows have been added since.
    """

    model: Dynamics
    panel: Panel
    estimates: Estimates
    backend: str
    estimated: bool = True
    options: dict[str, object] = field(default_factory=dict)
    before_update: Tensor | None = None

    @classmethod
    def estimate(
        cls, model: Dynamics, panel: Panel, options: JobOptions, workers: Workers, advance: Callable[[int], None]
    ) -> Self:
        """Estimate every series, in groups that are small enough to hold at once. `advance` is told of those done."""
        family = model.source._family
        size = _series_in_a_job(family, len(panel.series), options.optimizer, workers)

        def task(first: int) -> Task[int, Results]:
            group = slice(first, first + size)
            start = None if options.start is None else options.start[group]
            job = Job(family, whole_windows(family, panel[group]), replace(options, start=start))
            return first, job.run, family.rows_of(panel[group])

        parts = {}
        for first, results in run_tasks(map(task, range(0, len(panel.series), size)), workers.client, workers.device):
            parts[first] = results.fits
            advance(len(results.fits["status"]))
        columns = {name: np.concatenate([parts[first][name] for first in sorted(parts)]) for name in parts[0]}
        estimates = Estimates(**{name: torch.from_numpy(x).to(panel.lengths.device) for name, x in columns.items()})
        return cls(model, panel, estimates, options.backend, options=asdict(options.optimizer))

    @classmethod
    def at(cls, model: Dynamics, panel: Panel, params: Tensor, backend: str) -> Self:
        """The fit at given (N, P) parameters. A series fails if its likelihood is not finite there."""
        status = torch.where(panel.lengths > model.recursion.lags, Status.CONVERGED, TOO_SHORT)
        fitted = cls(model, panel, Estimates.given(params, status), backend, estimated=False)
        screened = torch.from_numpy(screen(fitted.likelihood)).to(status.device)
        reason = torch.where(screened == Status.CONVERGED, Status.FAILED, screened)
        status.copy_(torch.where(fitted.loglik.isfinite(), status, reason))
        return fitted

    @property
    def fitted_lengths(self) -> Tensor:
        return self.panel.lengths if self.before_update is None else self.before_update

    @property
    def has_later_rows(self) -> bool:
        """Whether `update` has added rows that the estimates did not see."""
        return self.before_update is not None and not torch.equal(self.before_update, self.panel.lengths)

    @functools.cached_property
    def in_sample(self) -> Likelihood:
        return Likelihood.of(self.model, Sample(self.panel.rows, Windows.leading(self.fitted_lengths), self.backend))

    @functools.cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood of all the data, started up from the rows that were fitted."""
        if self.before_update is None:
            return self.in_sample
        return self.in_sample.running_on(self.panel.sample(self.backend))

    @functools.cached_property
    def fits(self) -> Any:
        """The family's fits, whose windows end with the data."""
        return SeriesFits(self.likelihood, self.estimates, is_guarded=self.estimated)

    def forecast(self, options: ForecastOptions, future: Values) -> Arrays:
        """The forecasts from the end of each series and their `status`, each (N, horizon). `future` has regressors."""
        origins = Origins.at_ends(len(self.panel.series), future)
        forecasts = self.model.source._family.forecast(self.fits, origins, options)
        return results_on_host(Values(status=self.estimates.status), forecasts, origins).forecasts

    @property
    def state_and_constants(self) -> tuple[Values, Values]:
        """The state after each series' last observation, and the constants."""
        return self.fits.end.state, self.fits.end.constants

    @property
    def loglik(self) -> Tensor:
        return torch.where(self.estimates.status < TOO_SHORT, self.fits.end.loglik, torch.nan)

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


def whole_windows(family: Family, panel: Panel) -> FitWindows:
    """One window for each series, with all its observations. Shared estimates are from all the panel's rows."""
    windows = FitWindows.whole(panel.lengths.cpu().numpy())
    if family.cut_by == "series":
        return windows
    stop = np.full(len(windows), panel.present.any(1).sum())
    return replace(windows, shared=SharedWindows(np.zeros_like(stop), stop, stop))


def _series_in_a_job(family: Family, series: int, optimizer: OptimizerOptions, workers: Workers) -> int:
    if family.cut_by != "series":
        return series
    lanes = _LANES_AT_ONCE * chunk_multiplier(workers.client, workers.device)
    size = max(1, lanes // (optimizer.starts or family.model.plan.count))
    return size if workers.client is None else min(size, -(-series // task_slots(workers.client)))
