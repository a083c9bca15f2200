"""What each model of a backtest is fitted to, what its forecasts are of, and any estimates that it is given."""

import functools
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from torchvol.base.fit import Fit
from torchvol.base.model import AnyModel, Model
from torchvol.core import Values
from torchvol.data import Admitted, Data, as_frame, in_time, label, realized_variances
from torchvol.data.amounts import MIN_VARIANCE, admit_positions, admit_weights, portfolio_returns
from torchvol.data.regressors import REGRESSORS
from torchvol.data.timeline import comparable
from torchvol.engine.backend import CPU
from torchvol.errors import DataWarning, check_choice, list_some, warn
from torchvol.fitting.binding import bind_all
from torchvol.fitting.panel import Panel, rows_of_observations
from torchvol.jobs.family import Family
from torchvol.models.dcc.dcc import PortfolioModel
from torchvol.models.dcc.holdings import Holdings, MinimumVariance
from torchvol.models.dcc.target import unshared_rows
from torchvol.models.stochastic.posterior import Posterior, at_estimates
from torchvol.money.positions import Positions, check_percent_returns
from torchvol.storage.saved_results import fingerprint

Inputs = Mapping[str, Mapping[str, Data]]


@dataclass(frozen=True)
class Given:
    """What a backtest is given beside its data, as in `tv.backtest`."""

    weights: Data = None
    positions: Data = None
    realized: Data = None
    inputs: Inputs = field(default_factory=dict)


@dataclass(frozen=True)
class ModelData:
    """One model's family and data.

    Attributes:
        panel: The series that are forecast.
        assets, holdings: For a correlation model, what it is fitted to, and what the panel's portfolios hold.
        params: (N, P) estimates that the user gave, which take the place of any estimation.
    """

    family: Family
    panel: Panel
    assets: Panel | None = None
    holdings: Holdings | None = None
    params: np.ndarray | None = None

    @property
    def fitted_to(self) -> Panel:
        return self.panel if self.assets is None else self.assets

    @functools.cached_property
    def rows(self) -> Values:
        """All the data, as the family takes them."""
        return self.family.rows_of(self.fitted_to)

    @functools.cached_property
    def calendar_rows(self) -> np.ndarray:
        """(T, N) where each series' first, second, ... observation stands among the rows that have any data."""
        return rows_of_observations(self.panel.present[self.fitted_to.present.any(1)])


@dataclass(frozen=True)
class BacktestData:
    """The checked data of a backtest. `held` has any "weights" or "positions", and `proxy` is (time, series)."""

    by_model: dict[str, ModelData]
    held: dict[str, Any]
    proxy: np.ndarray | None

    @classmethod
    def of(cls, models: Mapping[str, AnyModel], data: Data, given: Given, window: int) -> Self:
        """The panels stay on the host, where the tables are made. Each chunk sends its own series to the device."""
        beside = _by_model(models, given.realized, given.inputs)
        takes = next(iter(models.values())).takes
        joint = {name: model for name, model in models.items() if isinstance(model, PortfolioModel)}
        margins = {name: model.margins for name, model in joint.items()}
        single = {name: model for name, model in models.items() if isinstance(model, Model)}
        of_assets = bind_all(margins, data, CPU, beside)
        held: dict[str, Any] = {}
        if margins or given.weights is not None:
            if takes != "returns":
                raise ValueError(f"weights are for returns, but these models take {takes}")
            if single and _is_min_variance(given.weights):
                raise ValueError(f"weights='min_variance' needs correlation models, such as DCC, unlike {min(single)}")
            returns = as_frame(data)
            if margins and given.positions is None:
                _check_assets(next(iter(margins)), returns)
            held, holdings, data = _portfolios(returns, given, window)

        by_model = {
            name: ModelData(dynamics.source._family, panel)
            for name, (dynamics, panel) in bind_all(single, data, CPU, beside).items()
        }
        for name, (dynamics, assets) in of_assets.items():
            sums = Admitted({"y": data.to_numpy()}, data.notna().to_numpy(), data.index, data.columns)
            family = joint[name]._family_for(dynamics, holdings)
            by_model[name] = ModelData(family, Panel.pack(sums, CPU), assets, holdings)
        proxy = None
        # The realized variances of the assets don't judge a portfolio.
        if given.realized is not None and not any(model._needs.realized for model in margins.values()):
            if "weights" not in held and margins:
                raise ValueError("realized can't judge holdings that change; leave it out")
            proxy = realized_variances.as_proxy(given.realized, data, takes)
        return cls({name: by_model[name] for name in models}, held, proxy)

    @property
    def fingerprint(self) -> str:
        """A hash of the data, and of whatever else any model or the comparison is given."""
        first, *others = (data.panel for data in self.by_model.values())
        others += [data.assets.with_calendar() for data in self.by_model.values() if data.assets is not None]
        parts = [fingerprint(first), *(fingerprint(panel) for panel in others if len(panel.rows) > 1)]
        arrays = [] if self.proxy is None else [self.proxy]
        arrays += [table.to_numpy() for table in self.held.values()]
        if isinstance(holdings := next(iter(self.by_model.values())).holdings, Positions):
            arrays.append(holdings.in_force)
        parts += [hashlib.sha256(np.nan_to_num(array, nan=-1).tobytes()).hexdigest() for array in arrays]
        return "+".join(dict.fromkeys(parts))


def _is_min_variance(weights: Data) -> bool:
    if isinstance(weights, str):
        check_choice("weights, as text,", weights, (MIN_VARIANCE,))
    return isinstance(weights, str)


def _portfolios(returns: pd.DataFrame, given: Given, window: int) -> tuple[dict[str, Any], Holdings, pd.DataFrame]:
    """The checked weights or positions by that name, the holdings, and a table with a column for each portfolio.

    Where the holdings change, that table only marks the rows, and the holdings work out what was gained.
    """
    traded = returns.dropna(how="all")

    def marked(name: str) -> pd.DataFrame:
        return pd.DataFrame({name: 0.0}, traded.index).reindex(returns.index)

    if given.positions is not None:
        positions = admit_positions(given.positions, returns.columns)
        check_percent_returns(traded)
        return {"positions": positions}, Positions.of(positions, traded, window), marked("book")
    if _is_min_variance(given.weights):
        names = tuple(map(label, returns.columns))
        return {}, MinimumVariance(np.zeros((len(names), 1)), traded.to_numpy(), names), marked(MIN_VARIANCE)
    weights = admit_weights(given.weights, returns.columns)
    return {"weights": weights}, Holdings(weights.to_numpy()), portfolio_returns(returns, weights)


def _check_assets(name: str, returns: pd.DataFrame) -> None:
    if returns.shape[1] < 2:
        raise ValueError(f"{name} needs two series or more, and the data have one")
    for note in unshared_rows(returns.notna().to_numpy(), returns.columns):
        warn(note, DataWarning)


def _by_model(models: Mapping[str, AnyModel], realized: Data, inputs: Inputs) -> dict[str, dict[str, Data]]:
    if not isinstance(inputs, Mapping) or not all(isinstance(tables, Mapping) for tables in inputs.values()):
        raise TypeError('inputs must be a dict such as {"garch": {"variance_x": table}}')
    for name, tables in inputs.items():
        if name not in models:
            raise ValueError(f"inputs names the model {name!r}, but the models are {list_some(models, 20)}")
        for argument in tables:
            check_choice(f"each key of inputs[{name!r}]", argument, REGRESSORS)
    return {
        name: {**inputs.get(name, {}), **({"realized": realized} if model._needs.takes_realized else {})}
        for name, model in models.items()
    }


@dataclass(frozen=True)
class GivenEstimates:
    """A fit or a posterior among a backtest's models. Its estimates stay as they are, and only the filter runs.

    `params` are by the series' names as text, with None for a series that has none.
    """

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
        """The (N, P) estimates of the panel's series, once it is sure that none has seen beyond its first origin."""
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
