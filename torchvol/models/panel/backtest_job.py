"""The work of one chunk of a backtest of the panel's regression."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchvol.backtesting.job import Arrays, Job, judged, on_device, to_numpy
from torchvol.backtesting.schedule import Chunk
from torchvol.backtesting.setup import JobSettings, ModelData
from torchvol.backtesting.shared_fits import SharedJob, by_date, shared_spacing
from torchvol.core import Values
from torchvol.engine.backend import batch_multiple
from torchvol.engine.modes import plain_autograd
from torchvol.fitting.estimates import CONSTANT
from torchvol.fitting.panel import Panel, rows_of_observations
from torchvol.forecasting.sanity import is_finite
from torchvol.models.panel.design import Design, knots_for
from torchvol.models.panel.fitted import design_of, reason_for, rows_by_date
from torchvol.models.panel.regression import estimate_at
from torchvol.models.panel.tails import forecast_columns, standardized_tails, warn_of_few_cases
from torchvol.models.panel.terms import ENTRY

# Every chunk works out the terms from the first row, so chunks are large.
_DATES_IN_A_CHUNK = 1024
_FORECASTS_IN_A_CHUNK = 1 << 24
_CELLS_AT_ONCE = 1 << 19
# A refit is an anchor each time the rows have grown by this factor. The others start from it, and keep its tails.
_GROWTH = 1.05


def panel_jobs(data: ModelData, settings: JobSettings) -> list[Job]:
    panel = data.panel
    options = settings.forecast_options
    present = panel.present
    present = present[present.any(1)]
    warn_of_few_cases(int((present[: settings.schedule.window].sum(0) - ENTRY).clip(min=0).sum()), options.levels)
    chunks = settings.chunks(data.dynamics, panel.lengths.cpu().numpy(), data.earlier)
    forecasts_of_a_date = len(panel.series) * options.horizon * (settings.schedule.refit_every or len(present))
    dates = int(np.clip(_FORECASTS_IN_A_CHUNK // forecasts_of_a_date, 1, _DATES_IN_A_CHUNK))
    jobs: list[Job] = []
    for chunk, stops in by_date(chunks, present, settings.schedule, dates):
        from_the_first_row = replace(chunk, start=np.zeros_like(chunk.start))
        jobs.append(PanelJob(data.dynamics, from_the_first_row, *settings.of_every_job, settings.schedule, stops))
    return jobs


@dataclass(frozen=True)
class PanelJob(SharedJob):
    """It estimates only the knots that its horizon needs."""

    @property
    def names(self) -> list[str]:
        return self.model.recursion.choice.names(knots_for(self.forecast_options.horizon))

    def data(self, panel: Panel) -> Values:
        return rows_by_date(self.model, panel)

    def all_data(self, panel: Panel) -> Values:
        return self.data(panel)

    def _anchor_stops(self, stops: np.ndarray) -> np.ndarray:
        """They follow from the schedule alone, so they are the same however the work is cut or resumed."""
        window = self.schedule.window
        every = np.arange(window, stops.max() + 1, shared_spacing(self.schedule))
        growth = np.floor(np.log(every / window) / math.log(_GROWTH))
        return every[growth.searchsorted(growth[every.searchsorted(stops)])]

    @plain_autograd()
    def run(self, rows: Values) -> tuple[Arrays, Arrays]:
        chunk = self.chunk
        options = self.forecast_options
        fit, number = chunk.origin_numbers()
        row_of = rows_of_observations(~rows.y.isnan().cpu().numpy())
        origin = row_of[chunk.stop[fit] - 1 + number * self.step, chunk.column[fit]]
        del number
        design = design_of(self.model, rows, self.backend, int(origin.max()) + 1)

        stops = np.union1d(self.shared_stop, self._anchor_stops(self.shared_stop))
        anchor = stops.searchsorted(self._anchor_stops(stops))
        shared = estimate_at(design, stops, anchor, knots_for(options.horizon), None)
        tails = shared.params.new_full((len(stops), options.horizon, len(options.levels), 2), torch.nan)
        if options.levels:
            # An anchor with too few rows has no tails to hand on.
            source = np.where(shared.usable.cpu().numpy()[anchor], anchor, np.arange(len(stops)))
            for at in np.unique(source).tolist():
                found = standardized_tails(design, shared.params[at], stops[at], options.horizon, options.levels)
                tails[torch.from_numpy(np.flatnonzero(source == at)).to(tails.device)] = found[0]

        date, first_origin, column = on_device(
            rows, stops.searchsorted(self.shared_stop), row_of[chunk.stop - 1, chunk.column], chunk.column
        )
        # A series that has yet to move has no forecast, but it has one as soon as it does.
        has_moved = design.moves.level[first_origin, column] > 0
        of_fits = Values(status=shared.status[date], params=shared.params[date], tails=tails[date])
        (fits,) = to_numpy(Values(of_fits, status=torch.where(has_moved, of_fits.status, CONSTANT)))
        forecasts = self._forecasts(design, of_fits.params, of_fits.tails, fit, origin, chunk.column)
        fits |= {"loglik": np.full(len(chunk), np.nan), "remarks": np.zeros((len(chunk), 0), bool)}
        return fits, judged(forecasts, forecasts.pop("sane"), of_fits.status.cpu().numpy()[fit])

    def run_on(self, rows: Values, old: Chunk, fits: Arrays, fit: np.ndarray, beyond: np.ndarray) -> Arrays:
        row_of = rows_of_observations(~rows.y.isnan().cpu().numpy())
        origin = row_of[old.stop[fit] - 1 + beyond, old.column[fit]]
        design = design_of(self.model, rows, self.backend, int(origin.max()) + 1)
        params, tails = on_device(rows, fits["params"], fits["tails"])
        forecasts = self._forecasts(design, params, tails, fit, origin, old.column)
        return judged(forecasts, forecasts.pop("sane"), np.zeros_like(fit))

    def _forecasts(
        self, design: Design, params: Tensor, tails: Tensor, fit: np.ndarray, origin: np.ndarray, column: np.ndarray
    ) -> Arrays:
        """(horizon, origins) columns and `sane`. `params`, `tails` and `column` have a row for each fit."""
        options = self.forecast_options
        size = max(256, _CELLS_AT_ONCE * batch_multiple(params.device) // max(options.horizon, params.shape[1]))
        forecasts: Arrays = {}
        for part in (slice(first, first + size) for first in range(0, len(fit), size)):
            places = np.array([fit[part], origin[part], column[fit[part]]])
            fits, rows, columns = torch.from_numpy(places).to(params.device)
            variance = design.variances(rows, columns, params[fits], options.horizon)
            found = forecast_columns(variance, tails[fits].transpose(0, 1), options.levels)
            for name, values in to_numpy(Values(found, sane=is_finite(found)))[0].items():
                forecasts.setdefault(name, np.empty((options.horizon, len(fit)), values.dtype))[:, part] = values
        return forecasts

    def reasons(self, bad: Chunk, fits: Arrays, panel: Panel) -> list[str]:
        return list(map(reason_for, fits["status"], bad.stop))
