"""What a portfolio fit has to say: which series it can't use and why, and what its numbers leave out."""

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchvol.base.fit import Fit
from torchvol.data import label
from torchvol.data.staleness import LONGEST_CLOSURE
from torchvol.errors import list_some
from torchvol.models.dcc.estimation import FAILURES
from torchvol.models.dcc.fitted import FittedDCC
from torchvol.models.dcc.overlap import unshared_rows
from torchvol.optim.solution import Status

# Beyond this many series, the full likelihood's b is known to be far too low.
_MOST_UNBIASED = 50
# Series for each row, from which the smallest eigenvalues of S are far too low.
_CROWDED = 0.25


@dataclass(frozen=True)
class PortfolioNotes:
    dcc: FittedDCC
    margins: Fit

    @functools.cached_property
    def _absences(self) -> dict[int, str]:
        """By column, why a series has no forecast."""
        status = self.margins.status
        found = {}
        for column in np.flatnonzero(~self.dcc.present[-LONGEST_CLOSURE - 1 :].any(0)):
            found[int(column)] = f"It has had no return since {label(self.margins._panel.last_dates()[column])}"
        for column in np.flatnonzero(~self.margins.converged & ~self.is_cash):
            why = self.margins.reasons.iloc[column].removesuffix(".")
            found[int(column)] = f"Its margin has the status {status.iloc[column]}. {why}"
        return found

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
        columns = (int(column) for column in np.flatnonzero(~self.dcc.present[-1]) if column not in self._absences)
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
        found = self._stale | self._twins | self._cash | self._absences
        return [f"{found[column]}." if column in found else "" for column in range(len(self.margins.status))]

    def _listed(self, found: dict[int, str]) -> str:
        names = [label(self.margins._panel.series[column]) for column in found]
        return f"{list_some(names)}. {names[0]}: {next(iter(found.values()))}"

    @property
    def notes(self) -> list[str]:
        """Those that deserve a warning."""
        notes = [FAILURES[self.dcc.status]] if self.dcc.status > Status.BOUNDARY else []
        for what, found in (
            ("there is no forecast for", self._absences),
            ("some series are identical to others:", self._twins),
            ("there is no risk in", self._cash),
        ):
            if found:
                notes.append(f"{what} {self._listed(found)}")
        has_forecast = [column not in self._absences for column in range(len(self.margins.status))]
        notes += unshared_rows(self.dcc.present[:, has_forecast], self.margins._panel.series[has_forecast])
        if self.dcc.model.method == "full" and len(self.dcc.window.members) > _MOST_UNBIASED:
            notes.append("in this many series the full likelihood puts a and b far too low; use method='composite'")
        return notes

    @property
    def remarks(self) -> list[str]:
        dcc = self.dcc
        if not dcc.is_usable:
            return []
        remarks = []
        if len(dcc.model.held) < len(dcc.params):
            remarks.append("the standard errors leave out the error in the margins and in S")
        if dcc.status == Status.BOUNDARY:
            is_flat = dcc.law.is_constant and dcc.model.can_move
            remarks.append(
                "a is 0: the correlations don't move, and b has no effect" if is_flat else "an estimate is on a bound"
            )
        if len(dcc.window.members) > _CROWDED * int(dcc.window.rows):
            remarks.append(
                "with so many series for so short a history, weights that are optimized on these correlations "
                "look safer than they are"
            )
        return [*remarks, *filter(None, [dcc.model.thin_tails])]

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
