"""What a command's models are given beside the data: realized variances, regressors and weights."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from torchvol.base.model import Model
from torchvol.cli.data import load_regressors, load_weights
from torchvol.cli.study import Study
from torchvol.data import label, realized_variances
from torchvol.data.amounts import portfolio_returns
from torchvol.data.staleness import LONGEST_REGRESSOR_GAP
from torchvol.data.wording import chosen_labels
from torchvol.errors import DataWarning, check_count, list_some, warn
from torchvol.models.dcc.dcc import PortfolioModel

# Up to this share of rows without a realized variance is left out. More is a mistake.
_MOST_MISSING = 0.05


@dataclass(frozen=True)
class ModelInputs:
    """What the models take beside the data. The `regressors` are on the data's rows, and not yet lagged."""

    models: Mapping[str, Model]
    realized: pd.DataFrame | None
    regressors: Mapping[str, Mapping[str, pd.DataFrame]]
    lag: int
    weights: pd.DataFrame | None

    @classmethod
    def load(
        cls, study: Study, models: Mapping[str, Model], data: pd.DataFrame, realized: pd.DataFrame | None
    ) -> tuple["ModelInputs", pd.DataFrame]:
        """The inputs, and the data less the columns that are regressors and the rows that lack what a model needs."""
        lag = study.lag
        check_count("--lag", lag, 0, len(data) - 1)
        sources = {
            name: {key: listed for key, listed in regressors if listed}
            for name, regressors in study.inputs.items()
            if name in models
        }
        named = {source for arguments in sources.values() for listed in arguments.values() for source in listed}
        tables = {source: _on_rows(load_regressors(source, study.data), data.index, lag) for source in named}
        regressors = {
            name: {key: pd.concat([tables[source] for source in listed], axis=1) for key, listed in arguments.items()}
            for name, arguments in sources.items()
        }
        if len(data.columns.difference(named)):
            data = data.drop(columns=list(named), errors="ignore")
        data = data.iloc[lag:] if named else data
        if realized is not None and any(model._needs.realized for model in models.values()):
            data = _where_measured(data, realized)
        extras = cls(models, realized, regressors, lag, load_weights(study.data, data.columns))
        chosen_labels(study.series, [*data.columns, *(["equal"] if extras.weights is None else extras.weights)])
        return extras, data

    def data_for(self, name: str, data: pd.DataFrame) -> pd.DataFrame:
        """Given weights, a model of one series is fitted to the portfolios' returns."""
        is_own = self.weights is None or isinstance(self.models[name], PortfolioModel)
        return data if is_own else portfolio_returns(data, self.weights)

    def _lagged(self, name: str) -> dict[str, pd.DataFrame]:
        return {key: table.shift(self.lag) for key, table in self.regressors.get(name, {}).items()}

    def for_fit(self, name: str) -> dict[str, Any]:
        return self._lagged(name) | ({"realized": self.realized} if self.models[name]._needs.takes_realized else {})

    def for_backtest(self, names: list[str]) -> dict[str, Any]:
        """A mere proxy is kept out, so that a saved backtest can be judged by another."""
        is_needed = any(self.models[name]._needs.takes_realized for name in names)
        inputs = {name: self._lagged(name) for name in names if name in self.regressors}
        return {"inputs": inputs, "realized": self.realized if is_needed else None, "weights": self.weights}

    def for_forecast(self, name: str, horizon: int) -> dict[str, Any]:
        if name in self.regressors and horizon > self.lag:
            raise ValueError(
                f"the regressors of {name} are known up to horizon {self.lag}, so --horizon {horizon} is too far"
            )
        known = {key: table.to_numpy()[-self.lag :][:horizon] for key, table in self.regressors.get(name, {}).items()}
        return known | ({"weights": self.weights} if isinstance(self.models[name], PortfolioModel) else {})

    def record(self) -> list[pd.DataFrame]:
        """All that the fits depend on."""
        tables = [table for name in self.models for table in self.for_fit(name).values()]
        return tables if self.weights is None else [*tables, self.weights]


def _on_rows(table: pd.DataFrame, index: pd.Index, lag: int) -> pd.DataFrame:
    if lag and table.index.inferred_type == index.inferred_type:
        table = table.reindex(table.index.union(index)).ffill(limit=LONGEST_REGRESSOR_GAP)
    return table.reindex(index)


def _where_measured(data: pd.DataFrame, realized: pd.DataFrame) -> pd.DataFrame:
    missing = data.notna() & ~(realized_variances.on_returns(realized, data, by_label=True) > 0)
    if not 0 < missing.to_numpy().sum() <= _MOST_MISSING * data.count().sum():
        return data
    dates = [label(date) for date in data.index[missing.any(axis=1)]]
    warn(f"returns with no realized variance were left out, on {list_some(dates, 3)}; a 0 counts as none", DataWarning)
    return data.mask(missing)
