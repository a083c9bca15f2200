"""A correlation model's fit to a whole panel: what follows from it in sample, and what it has to tell the user."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from torch import Tensor

from torchvol.base.fit import Fit
from torchvol.core import LOG_2PI, Values
from torchvol.data import label
from torchvol.data.staleness import LONGEST_CLOSURE, is_trading
from torchvol.engine.modes import plain_autograd
from torchvol.errors import list_some
from torchvol.fitting.standard_errors import Information
from torchvol.forecasting.options import ForecastOptions
from torchvol.jobs.family import FitWindows, Origins
from torchvol.jobs.fitted import Fitted
from torchvol.jobs.series import FiltersAtOrigins
from torchvol.models.dcc.estimation import FAILURES, information_at
from torchvol.models.dcc.family import Correlations
from torchvol.models.dcc.holdings import OriginBatch
from torchvol.models.dcc.margins import Margins, ResidualWindow
from torchvol.models.dcc.path import CorrelationPath
from torchvol.models.dcc.recursion import CorrelationLaw, DCCSpec
from torchvol.models.dcc.target import unshared_rows
from torchvol.optim.solution import Status

# Beyond this many series, the full likelihood's b is known to be far too low.
_MOST_UNBIASED = 50
# Series for each row, from which the smallest eigenvalues of S are far too low.
_CROWDED = 0.25


@dataclass(frozen=True)
class FittedDCC:
    """Correlations in one window, which has all the rows that the margins were fitted to.

    The calendar has the panel's rows on which any series has a return. After an update it runs on beyond the window.
    """

    margins: Fitted
    correlations: Correlations

    @classmethod
    @plain_autograd()
    def estimate(cls, spec: DCCSpec, margins: Fitted) -> "FittedDCC":
        return cls(margins, Correlations.estimate(spec, _in_one_window(margins)))

    @classmethod
    def at(cls, spec: DCCSpec, margins: Fitted, params: Tensor, status: int) -> "FittedDCC":
        """The fit at given (P,) parameters, with this status."""
        statuses = margins.panel.lengths.new_tensor([status])
        return cls(margins, Correlations(spec, _in_one_window(margins), params[None], statuses))

    @property
    def spec(self) -> DCCSpec:
        return self.correlations.spec

    @property
    def params(self) -> Tensor:
        return self.correlations.params[0]

    @property
    def law(self) -> CorrelationLaw:
        return self.spec.law(self.params)

    @functools.cached_property
    def status(self) -> int:
        return int(self.correlations.status[0])

    @functools.cached_property
    def calendar(self) -> np.ndarray:
        """Where each of the calendar's rows stands in the panel."""
        return np.flatnonzero(self.margins.panel.present.any(1))

    @property
    def present(self) -> np.ndarray:
        """(rows, N) which series have a return on each row of the calendar."""
        return self.correlations.margins.present

    @property
    def _batch(self) -> ResidualWindow:
        ((_, batch),) = self.correlations.margins.residuals()
        return batch

    @functools.cached_property
    def window(self) -> ResidualWindow:
        return self._batch[0]

    def last_origin(self, future: Values) -> Origins:
        """The last row as an origin. `future` has the margins' regressors after it."""
        return Origins(np.zeros(1, int), len(self.present) - self.correlations.margins.windows.stop, future)

    def at_last_origin(self, assets: Values, future: Values, options: ForecastOptions) -> OriginBatch:
        """What a usable model knows after the last row, given the assets' (horizon, 1, N) forecasts."""
        return next(self.correlations.at_origins(self.last_origin(future), assets, options))

    @property
    def is_usable(self) -> bool:
        return self.status <= Status.MAX_ITERATIONS

    @functools.cached_property
    def path(self) -> CorrelationPath:
        return self._batch.path(self.spec.law(self.correlations.params), self.margins.backend)[0]

    @functools.cached_property
    def trading(self) -> np.ndarray:
        """(rows + 1, N) which series are trading on each row, and on the one after the data."""
        trading = is_trading(self.present)
        return np.concatenate([trading, trading[-1:]])

    @functools.cached_property
    def next_q(self) -> Tensor:
        return self.path.before(len(self.calendar))

    @functools.cached_property
    def loglik(self) -> float:
        """The joint log-likelihood of the distinct series. Under t, the joint density replaces the margins' own."""
        if not self.is_usable:
            return np.nan
        path = self.path.among(self.window.distinct)
        columns = self.window.members[self.window.distinct]
        total = sum(path.terms(*block).sum() for block in path.blocks())
        if self.spec.dist == "normal" and self.spec.margins.recursion.likelihood_of == "the data":
            return float(total + self.margins.loglik[columns].sum())
        variance = self.margins.filtered.variance[:, columns]
        return float(total - (LOG_2PI + path.z**2).nansum() / 2 - variance[variance > 0].log().sum() / 2)

    @functools.cached_property
    @plain_autograd()
    def information(self) -> Information:
        return information_at(self.spec, self.window, self.params, self.margins.backend)

    def variances_from(self, row: int, horizon: int) -> Tensor:
        """(horizon, N) the margins' forecasts, given the data before this row of the calendar."""
        seen = self.present[:row].sum(0).clip(min=self.margins.model.recursion.lags)
        origins = Origins(np.arange(len(seen)), seen - self.present.sum(0), Values())
        return FiltersAtOrigins(self.margins.fits, origins).forecast(ForecastOptions(horizon)).variance


def _in_one_window(margins: Fitted) -> Margins:
    present = margins.panel.present
    present = present[present.any(1)]
    is_fitted = present & (present.cumsum(0) <= margins.fitted_lengths.cpu().numpy())
    stop = np.flatnonzero(is_fitted.any(1)).max(initial=-1) + 1
    window = replace(FitWindows.whole(np.array([stop])), furthest=len(present) - stop)
    return Margins(margins.model.source._family, margins.fits, present.sum(0)[None], present, window)


@dataclass(frozen=True)
class PortfolioNotes:
    """What a correlation model's fit has to tell the user: which series it lacks and why, and remarks on the rest."""

    dcc: FittedDCC
    margins: Fit

    @functools.cached_property
    def _absences(self) -> dict[int, str]:
        """By column, why a series has no forecast."""
        status = self.margins.status
        by_column = {}
        for column in np.flatnonzero(~self.dcc.present[-LONGEST_CLOSURE - 1 :].any(0)):
            by_column[int(column)] = f"It has had no return since {label(self.margins._panel.last_dates()[column])}"
        for column in np.flatnonzero(~self.margins.converged & ~self.is_cash):
            why = self.margins.reasons.iloc[column].removesuffix(".")
            by_column[int(column)] = f"Its margin has the status {status.iloc[column]}. {why}"
        return by_column

    @functools.cached_property
    def is_cash(self) -> np.ndarray:
        """(N,) whether all of a series' returns are 0, as those of a price that never moves are."""
        panel = self.margins._panel
        is_constant = (self.margins.status == "constant").to_numpy()
        return (
            is_constant & (np.nan_to_num(panel.unpack(panel.rows.y)) == 0).all(0) if is_constant.any() else is_constant
        )

    @functools.cached_property
    def _stale(self) -> dict[int, str]:
        """By column, the series that have a forecast but no return on the last row."""
        last = self.margins._panel.last_dates()
        columns = (
            int(column) for column in np.flatnonzero(~self.dcc.present[-1:].any(0)) if column not in self._absences
        )
        return {
            column: f"It has had no return since {label(last[column])}, and is forecast from there"
            for column in columns
        }

    @functools.cached_property
    def _twins(self) -> dict[int, str]:
        members = self.dcc.window.members.tolist()
        series = self.margins._panel.series
        places = self.dcc.window.is_twin.nonzero()[:, 0].tolist()
        return {
            members[at]: f"It repeats {label(series[members[at - 1]])}, so the likelihood leaves it out"
            for at in places
        }

    @property
    def _cash(self) -> dict[int, str]:
        return dict.fromkeys(np.flatnonzero(self.is_cash).tolist(), "Its returns are all 0, so it is taken as cash")

    @property
    def has_no_forecast(self) -> list[bool]:
        return [column in self._absences or not self.dcc.is_usable for column in range(len(self.margins.status))]

    @property
    def reasons(self) -> list[str]:
        by_column = self._stale | self._twins | self._cash | self._absences
        return [f"{by_column[column]}." if column in by_column else "" for column in range(len(self.margins.status))]

    def _listed(self, by_column: dict[int, str]) -> str:
        names = [label(self.margins._panel.series[column]) for column in by_column]
        return f"{list_some(names)}. {names[0]}: {next(iter(by_column.values()))}"

    @property
    def notes(self) -> list[str]:
        """The notes that deserve a warning."""
        notes = [FAILURES[self.dcc.status]] if self.dcc.status > Status.BOUNDARY else []
        for what, by_column in (
            ("there is no forecast for", self._absences),
            ("some series are identical to others:", self._twins),
            ("there is no risk in", self._cash),
        ):
            if by_column:
                notes.append(f"{what} {self._listed(by_column)}")
        has_forecast = [column not in self._absences for column in range(len(self.margins.status))]
        notes += unshared_rows(self.dcc.present[:, has_forecast], self.margins._panel.series[has_forecast])
        if self.dcc.spec.method == "full" and len(self.dcc.window.members) > _MOST_UNBIASED:
            notes.append("in this many series the full likelihood puts a and b far too low; use method='composite'")
        return notes

    @property
    def remarks(self) -> list[str]:
        dcc = self.dcc
        if not dcc.is_usable:
            return []
        remarks = []
        if len(dcc.spec.held) < len(dcc.params):
            remarks.append("the standard errors leave out the error in the margins and in S")
        if dcc.status == Status.BOUNDARY:
            is_flat = dcc.law.is_constant and dcc.spec.can_move
            remarks.append(
                "a is 0: the correlations don't move, and b has no effect" if is_flat else "an estimate is on a bound"
            )
        if len(dcc.window.members) > _CROWDED * int(dcc.window.rows):
            remarks.append(
                "with so many series for so short a history, weights that are optimized on these correlations "
                "look safer than they are"
            )
        return [*remarks, *filter(None, [dcc.spec.thin_tails])]

    def unpriced(self, weights: pd.DataFrame, has_none: np.ndarray) -> list[str]:
        """A line for the portfolios that hold any asset with no forecast, and one for any that is stale."""
        if not self.dcc.is_usable:
            return [f"the forecasts are NaN: {FAILURES[self.dcc.status]}"]
        holds = (weights.to_numpy() != 0) & has_none[:, None]
        stale = {column: why for column, why in self._stale.items() if weights.iloc[column].any()}
        lines = [f"some holdings are stale: {self._listed(stale)}"] if stale else []
        if not holds.any():
            return lines
        withheld = "Its forecast was absurd beside the data"
        why = {column: self._absences.get(column, withheld) for column in np.flatnonzero(holds.any(1)).tolist()}
        names = list_some([label(name) for name in weights.columns[holds.any(0)]])
        return [*lines, f"the portfolio {names} gets NaN, since there is no forecast for {self._listed(why)}"]
