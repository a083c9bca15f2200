"""The calls that every model has."""

from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchvol.api.fit import Fit
from torchvol.api.yield_fit import YieldFit
from torchvol.data.frames import Data
from torchvol.engine.backend import BACKENDS
from torchvol.engine.windows import Windows
from torchvol.errors import EstimationWarning, check_choice, check_count, warn
from torchvol.estimation.binding import aligned_regressors, as_regressors, bind, with_regressors
from torchvol.estimation.cluster import placement
from torchvol.estimation.curve_paths import numpy_generator, simulate_curves
from torchvol.estimation.fitted import Fitted, estimate_panel
from torchvol.estimation.given_params import parameter_table
from torchvol.estimation.paths import MOST_CELLS, simulate_data
from torchvol.estimation.search import Effort
from torchvol.estimation.training import LikelihoodModule, tensor_loglik
from torchvol.models.contract import Dynamics, Sample
from torchvol.models.curves.affine import AffineDynamics
from torchvol.models.parameters import Values
from torchvol.models.univariate import UnivariateDynamics
from torchvol.progress import progress_bar


@dataclass(frozen=True, repr=False)
class Model(Dynamics):
    """An immutable description of a model, with no data in it."""

    _result: ClassVar[type[Fit]] = Fit

    def fit(
        self,
        data: Data,
        x: Data = None,
        variance_x: Data = None,
        device: str | torch.device | None = None,
        backend: str = "auto",
        progress: bool | None = None,
        *,
        starts: int | None = None,
        max_iterations: int | None = None,
        client: Any = None,
    ) -> Fit:
        """Estimate every series by maximum likelihood. A bad series gets a status, never an exception.

        Args:
            data: (time,) or (time, series). Each series is used without its NaN rows.
            x, variance_x: Regressors; row t enters the mean or the variance of row t. A table is shared
                by all series. A dict of (time, series) tables gives each series its own values.
            device: Where to compute. By default, where the data are.
            backend: "auto", "compiled" or "eager".
            progress: Whether to show a bar. By default, for long work on a terminal.
            starts: How many starts to race for each series, in place of the model's own number.
            max_iterations: The limit for each start, in place of the model's own: 400, or 2,000 for yields.
            client: A Dask client, whose workers then share the series.
        """
        check_choice("backend", backend, BACKENDS)
        effort = Effort(starts, max_iterations)
        here, on_workers = placement(client, device)
        model, panel = bind(self, data, x, variance_x, here)
        with progress_bar(repr(self), len(panel.series), progress, long=panel.rows.y.numel() > 200_000) as advance:
            estimates = estimate_panel(model, panel, effort, backend, client, on_workers, advance)
        fit = self._result(Fitted(model, panel, estimates, backend, options=asdict(effort)))
        for note in fit._notes():
            warn(f"{self!r}: {note}", EstimationWarning)
        return fit

    def fix(
        self,
        data: Data,
        params: Any,
        x: Data = None,
        variance_x: Data = None,
        device: str | torch.device | None = None,
        backend: str = "auto",
    ) -> Fit:
        """A `Fit` at the given parameters: a dict or Series for all series, or a DataFrame row for each."""
        check_choice("backend", backend, BACKENDS)
        model, panel = bind(self, data, x, variance_x, device)
        given = torch.from_numpy(parameter_table(model, params, panel.series)).to(panel.lengths.device)
        return self._result(Fitted.at(model, panel, given, backend))

    def loglik(
        self,
        params: Tensor,
        y: Tensor,
        x: Tensor | None = None,
        variance_x: Tensor | None = None,
        backend: str = "auto",
    ) -> Tensor:
        """The (B,) log-likelihoods of y (T, B) at params (B, P), differentiable in every argument.

        The columns are `param_names`. Regressors are (T, k) or (T, B, k), and their coefficients stand
        where a fit with them puts them. Parameters are not checked against their bounds.
        """
        regressors = {name: given for name, given in (("x", x), ("variance_x", variance_x)) if given is not None}
        model = with_regressors(
            self, *(None if r is None else dict.fromkeys(range(r.shape[-1])) for r in (x, variance_x))
        )
        return tensor_loglik(model, params, y, regressors, backend)

    def module(self, y: Tensor, backend: str = "auto") -> LikelihoodModule:
        """An `nn.Module` of unconstrained parameters at their start values, one row for each series of y."""
        if not isinstance(y, Tensor):
            raise TypeError(f"y must be a tensor, not {type(y).__name__}")
        return LikelihoodModule(self, y, backend)


class SeriesModel(UnivariateDynamics, Model):
    """A model of returns or of a short rate."""

    def simulate(
        self,
        params: Any,
        nobs: int,
        paths: int = 1,
        seed: int | None = None,
        *,
        x: Data = None,
        variance_x: Data = None,
        initial: float | None = None,
        backend: str = "auto",
    ) -> pd.DataFrame:
        """Independent paths, (nobs, paths), from one set of parameters.

        They start from the stationary state, after a burn-in. With `initial`, the observation or rate
        before the first, there is no burn-in. Regressors have `nobs` rows.
        """
        check_count("nobs", nobs, 1, MOST_CELLS)
        x, variance_x = as_regressors(x), as_regressors(variance_x)
        model = with_regressors(self, x, variance_x)
        burn = model.burn_in if initial is None else 0
        rows, blank = Values(), pd.DataFrame(index=range(nobs), columns=[0])
        for name, given in (("x", x), ("variance_x", variance_x)):
            if given is not None:
                values = aligned_regressors(given, name, blank, np.ones((nobs, 1), bool), by_label=False)
                rows[name] = torch.from_numpy(np.concatenate([values.mean(0, keepdims=True).repeat(burn, 0), values]))
        table = _one_parameter_set(model, params)
        state, c = model.at_rest(model.named(table), None if initial is None else table.new_tensor([initial]))
        drawn = simulate_data(
            model, state, c, Sample(rows, Windows.whole(burn + nobs, 1, table.device), backend), paths, seed
        )
        if not drawn.isfinite().all():
            warn(f"some paths of {model!r} are not finite: these parameters are explosive", EstimationWarning)
        return pd.DataFrame(drawn[burn:, 0].numpy())


class YieldModel(AffineDynamics, Model):
    """A model of a panel of yields."""

    _result = YieldFit

    def simulate(self, params: Any, nobs: int, paths: int = 1, seed: int | None = None) -> list[pd.DataFrame]:
        """Independent (nobs, maturities) panels, started from the stationary law. Needs `maturities` and `dt`."""
        check_count("nobs", nobs, 1, MOST_CELLS)
        p = self.named(_one_parameter_set(self, params))
        curves = simulate_curves(self, p, None, nobs, paths, numpy_generator(seed))
        return [pd.DataFrame(panel, columns=pd.Index(self.tau, name="maturity")) for panel in curves]


def _one_parameter_set(model: Dynamics, params: Any) -> Tensor:
    table = torch.from_numpy(parameter_table(model, params, None))
    if len(table) != 1:
        raise ValueError(f"simulate takes one set of parameters, not {len(table)}; pass a row, such as params.iloc[0]")
    return table
