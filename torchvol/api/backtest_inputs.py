"""What each model of a backtest is fitted to, and what its forecasts are of."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from torchvol.backtesting.setup import ModelData
from torchvol.base.model import AnyModel, Model
from torchvol.data import Admitted, Data, as_frame, realized_variances
from torchvol.data.regressors import REGRESSORS
from torchvol.data.weights import admit_weights, portfolio_returns
from torchvol.errors import DataWarning, check_choice, list_some, warn
from torchvol.fitting.binding import bind_all
from torchvol.fitting.devices import CPU
from torchvol.fitting.panel import Panel
from torchvol.models.dcc.backtest_job import with_calendar
from torchvol.models.dcc.dcc import PortfolioModel
from torchvol.models.dcc.overlap import unshared_rows
from torchvol.storage.saved_panels import fingerprint

Inputs = Mapping[str, Mapping[str, Data]]


@dataclass(frozen=True)
class BacktestData:
    """`weights` is (assets, portfolios), and `proxy` (time, series)."""

    by_model: dict[str, ModelData]
    weights: np.ndarray | None
    proxy: np.ndarray | None

    @classmethod
    def of(cls, models: Mapping[str, AnyModel], data: Data, weights: Data, realized: Data, inputs: Inputs) -> Self:
        """The panels stay on the host, where the tables are made. Each chunk sends its own series to the device."""
        given = _by_model(models, realized, inputs)
        takes = next(iter(models.values())).takes
        margins = {name: model.margins for name, model in models.items() if isinstance(model, PortfolioModel)}
        single = {name: model for name, model in models.items() if isinstance(model, Model)}
        of_assets = bind_all(margins, data, CPU, given)
        weight_matrix = None
        if margins or weights is not None:
            if takes != "returns":
                raise ValueError(f"weights are for returns, but these models take {takes}")
            frame = as_frame(data)
            table = admit_weights(weights, frame.columns)
            if margins:
                _check_assets(next(iter(margins)), frame)
            data = portfolio_returns(frame, table)
            weight_matrix = table.to_numpy()

        by_model = {name: ModelData(*found) for name, found in bind_all(single, data, CPU, given).items()}
        for name, (dynamics, assets) in of_assets.items():
            sums = Admitted({"y": data.to_numpy()}, data.notna().to_numpy(), data.index, data.columns)
            by_model[name] = ModelData(dynamics, Panel.pack(sums, CPU), with_calendar(assets), weight_matrix)
        proxy = None
        # The realized variances of the assets don't judge a portfolio.
        if realized is not None and not any(model._needs.realized for model in margins.values()):
            proxy = realized_variances.as_proxy(realized, data, takes)
        return cls({name: by_model[name] for name in models}, weight_matrix, proxy)

    @property
    def fingerprint(self) -> str:
        """Of the data, and of whatever else any model or the comparison is given."""
        first, *others = (its.panel for its in self.by_model.values())
        others += [its.assets for its in self.by_model.values() if its.assets is not None]
        parts = [fingerprint(first), *(fingerprint(panel) for panel in others if len(panel.rows) > 1)]
        for array in (self.proxy, self.weights):
            if array is not None:
                parts.append(hashlib.sha256(np.nan_to_num(array, nan=-1).tobytes()).hexdigest())
        return "+".join(dict.fromkeys(parts))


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
        name: {**inputs.get(name, {}), **({"realized": realized} if model._needs.realized else {})}
        for name, model in models.items()
    }
