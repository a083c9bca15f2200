"""What each model of a backtest is fitted to, and what its forecasts are of."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from torchvol.api.models.base import Model
from torchvol.api.models.portfolio import PortfolioModel
from torchvol.backtesting.portfolio_job import with_calendar
from torchvol.core import Dynamics
from torchvol.data import Admitted, Data, as_frame, realized_variances
from torchvol.data.regressors import REGRESSORS
from torchvol.data.weights import admit_weights, portfolio_returns
from torchvol.errors import DataWarning, check_choice, list_some, warn
from torchvol.fitting.binding import bind_all
from torchvol.fitting.devices import CPU
from torchvol.fitting.panel import Panel
from torchvol.portfolios.overlap import unshared_rows
from torchvol.storage.saved_panels import fingerprint

AnyModel = Model | PortfolioModel
Inputs = Mapping[str, Mapping[str, Data]]


@dataclass(frozen=True)
class BacktestData:
    """By the models' names. A portfolio model's `dynamics` are its margins', and it also has `assets`.

    `weights` is (assets, portfolios), and `proxy` (time, series).
    """

    dynamics: dict[str, Dynamics]
    panels: dict[str, Panel]
    assets: dict[str, Panel]
    weights: np.ndarray | None
    proxy: np.ndarray | None

    @classmethod
    def of(
        cls, models: Mapping[str, AnyModel], data: Data, weights: Data, realized: Data, inputs: Inputs
    ) -> "BacktestData":
        """The panels stay on the host, where the tables are made. Each chunk sends its own series to the device."""
        given = _by_model(models, realized, inputs)
        takes = next(iter(models.values())).takes
        margins = {name: model.margins for name, model in models.items() if isinstance(model, PortfolioModel)}
        single = {name: model for name, model in models.items() if isinstance(model, Model)}
        table = None
        of_assets = bind_all(margins, data, CPU, given)
        if margins or weights is not None:
            if takes != "returns":
                raise ValueError(f"weights are for returns, but these models take {takes}")
            frame = as_frame(data)
            table = admit_weights(weights, frame.columns)
            if margins and len(table) < 2:
                raise ValueError(f"{next(iter(margins))} needs two series or more, and the data have one")
            for note in unshared_rows(frame.notna().to_numpy(), frame.columns) if margins else ():
                warn(note, DataWarning)
            data = portfolio_returns(frame, table)
        found = bind_all(single, data, CPU, given)
        if margins:
            sums = Admitted({"y": data.to_numpy()}, data.notna().to_numpy(), data.index, data.columns)
            found |= {name: (dynamics, Panel.pack(sums, CPU)) for name, (dynamics, _) in of_assets.items()}
        # The realized variances of the assets don't judge a portfolio.
        is_proxy = realized is not None and not any(model._needs.realized for model in margins.values())
        return cls(
            {name: found[name][0] for name in models},
            {name: found[name][1] for name in models},
            {name: with_calendar(panel) for name, (_, panel) in of_assets.items()},
            None if table is None else table.to_numpy(),
            realized_variances.as_proxy(realized, data, takes) if is_proxy else None,
        )

    @property
    def fingerprint(self) -> str:
        """Of the data, and of whatever else any model or the comparison is given."""
        first, *others = self.panels.values()
        richer = [panel for panel in (*others, *self.assets.values()) if len(panel.rows) > 1]
        parts = [fingerprint(panel) for panel in (first, *richer)]
        arrays = (np.nan_to_num(array, nan=-1) for array in (self.proxy, self.weights) if array is not None)
        return "+".join(dict.fromkeys([*parts, *(hashlib.sha256(array.tobytes()).hexdigest() for array in arrays)]))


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
