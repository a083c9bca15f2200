"""A fit or a posterior among a backtest's models: its estimates stay as they are, and only the filter runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchvol.api.comparing import at_estimates
from torchvol.base.fit import Fit
from torchvol.base.model import Model
from torchvol.data import in_time, label
from torchvol.data.timeline import comparable
from torchvol.errors import list_some
from torchvol.fitting.panel import Panel
from torchvol.models.stochastic.posterior import Posterior


@dataclass(frozen=True)
class GivenEstimates:
    """`params` are by the series' names as text, with None for a series that has none."""

    model: Model
    params: Mapping[str, list[float] | None]
    # The rows that they were estimated on. A saved backtest has passed the check of these, and lacks them.
    seen: pd.Index | None = None

    @classmethod
    def of(cls, result: Fit | Posterior) -> "GivenEstimates":
        fit = at_estimates(result)
        if fit._dynamics.plan.is_shared:
            raise TypeError(f"a backtest takes the model {fit.model!r}, and not its fit; set refit_every=None")
        rows = zip(fit.params.index, fit.params.to_numpy().tolist(), fit.converged, strict=True)
        params = {label(name): values if is_good else None for name, values, is_good in rows}
        is_estimated = isinstance(result, Posterior) or fit._fitted.estimated
        lengths = fit._fitted.fitted_lengths.cpu().numpy()
        seen = fit._panel.dates(lengths - 1, np.arange(len(lengths)))
        return cls(fit.model, params, seen if is_estimated else None)

    def for_panel(self, name: str, panel: Panel, window: int) -> np.ndarray:
        """(N, P), if no series' estimates have seen beyond its first origin."""
        names = list(map(label, panel.series))
        if len(names) == len(self.params) == 1:
            names = list(self.params)
        if absent := [series for series in names if series not in self.params]:
            raise ValueError(f"{name} has no estimates for the series {list_some(absent)}")
        if self.seen is not None:
            self._check_dates(name, names, panel, window)
        none = [np.nan] * len(self.model.param_names)
        return np.array([self.params[series] or none for series in names])

    def _check_dates(self, name: str, names: list[str], panel: Panel, window: int) -> None:
        assert self.seen is not None
        last_seen = self.seen[pd.Index(list(self.params)).get_indexer(names)]
        columns = np.flatnonzero(panel.lengths.cpu().numpy() > window)
        first_origin = panel.dates(np.full(len(columns), window - 1), columns)
        seen, origin = map(in_time, comparable(last_seen[columns], first_origin))
        if len(late := np.flatnonzero(seen > origin)):
            raise ValueError(
                f"{name} was estimated on data to {label(seen[late[0]])}, after the first origin at "
                f"{label(origin[late[0]])}, so its forecasts would see the future; use a longer window"
            )


def as_given(model: Any) -> Any:
    return GivenEstimates.of(model) if isinstance(model, Fit | Posterior) else model
