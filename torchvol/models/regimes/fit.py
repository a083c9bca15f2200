"""The result of a model with regimes."""

from typing import TYPE_CHECKING

import pandas as pd
import torch
from torch import Tensor

from torchvol.base.fit import Fit
from torchvol.core import Values
from torchvol.engine.windows import Windows
from torchvol.models.regimes import chain

if TYPE_CHECKING:
    from torchvol.report.view import View


class RegimeFit(Fit):
    """A `Fit` that also describes its Markov chain. Regimes are numbered from 1.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> tv.MarkovSwitching().fit(returns).stationary_probabilities.round(2)
        regime     1     2
        KO      0.86  0.14
        JPM     0.88  0.12
    """

    @property
    def _windows(self) -> Windows:
        return Windows.leading(self._fitted.likelihood.effective.windows.length)

    @property
    def _seen(self) -> Values:
        """The filter's paths, with each row's `transition` to the next. The last row's is its own arrival."""
        seen = self._fitted.filtered
        if "arrival" not in seen:
            return seen
        row = torch.arange(1, len(seen.arrival) + 1, device=seen.arrival.device)[:, None]
        has_next = (row < self._windows.length)[..., None, None]
        return Values(seen, transition=torch.where(has_next, seen.arrival.roll(-1, 0), seen.arrival))

    def _probabilities(self, kind: str) -> Tensor:
        seen = self._seen
        if kind == "smoothed" and self._windows.steps:
            return chain.smooth(seen, self._windows, self._fitted.backend)
        return seen.filtered if kind == "filtered" else seen.get("predicted", seen.weights)

    def most_likely_path(self) -> pd.DataFrame:
        """(time, series): the single sequence of regimes that is most probable given all the data.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> tv.MarkovSwitching().fit(returns).most_likely_path().loc["2020-03-16"].tolist()
            [2.0, 2.0]
        """
        seen = self._seen
        path = chain.most_likely_path(seen, self._windows, self._fitted.backend) if self._windows.steps else seen.loglik
        return self._over_time(torch.where(seen.loglik.isnan(), torch.nan, path))

    @property
    def _transition(self) -> Tensor:
        return self._seen.transition.sum(0) / self._windows.length[:, None, None]

    def _by_regime(self, values: Tensor, rows: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values.cpu().numpy(), rows, pd.RangeIndex(1, values.shape[-1] + 1, name="regime"))

    @property
    def transition_matrix(self) -> pd.DataFrame:
        """Rows (series, from), and a column for each regime moved to. If it varies, its average over the sample."""
        matrix = self._transition
        rows = pd.MultiIndex.from_product([self._panel.series, range(1, matrix.shape[1] + 1)], names=["series", "from"])
        return self._by_regime(matrix.flatten(0, 1), rows)

    @property
    def durations(self) -> pd.DataFrame:
        """(series, regime): how many periods a regime lasts on average, 1 / (1 - p_kk)."""
        return self._by_regime(1 / (1 - self._transition.diagonal(dim1=1, dim2=2)), self._panel.series)

    @property
    def stationary_probabilities(self) -> pd.DataFrame:
        """(series, regime): the long-run share of time in each regime."""
        return self._by_regime(chain.stationary(self._transition), self._panel.series)

    def _view(self) -> "View":
        from torchvol.models.regimes.report import RegimeView

        return RegimeView(self)
