"""The calls that every model has."""

from dataclasses import asdict, dataclass
from typing import Any, ClassVar, Protocol, Self, TypeVar, cast

import pandas as pd
import torch
from torch import Tensor

from torchvol.backtesting.job import Job
from torchvol.backtesting.setup import JobSettings, ModelData
from torchvol.base.fit import Fit
from torchvol.choices import Backend
from torchvol.core import Description, Values
from torchvol.core.description import with_held
from torchvol.data import Data
from torchvol.engine.backend import BACKENDS
from torchvol.errors import EstimationWarning, check_choice, warn
from torchvol.fitting.binding import bind
from torchvol.fitting.cluster import working_device
from torchvol.fitting.devices import CPU
from torchvol.fitting.fitted import Fitted, estimate_panel
from torchvol.fitting.given_params import parameter_table
from torchvol.fitting.options import OptimizerOptions
from torchvol.progress import progress_bar
from torchvol.training.calls import call
from torchvol.training.module import LikelihoodModule

R_co = TypeVar("R_co", bound=Fit, covariant=True)


class _Gives(Protocol[R_co]):
    """Tells a type checker that a model's fit is of the model's own `_result`."""

    @property
    def _result(self) -> type[R_co]: ...


@dataclass(frozen=True, repr=False)
class Model(Description):
    """An immutable description of a model, with no data in it."""

    _result: ClassVar[type[Fit]] = Fit

    @property
    def param_names(self) -> list[str]:
        """The column order of parameter tensors."""
        return list(self._dynamics.space.names)

    @property
    def default_starts(self) -> int:
        """How many starts a fit tries, unless told."""
        return self._dynamics.plan.count

    def named(self, params: Tensor) -> Values:
        """The columns of a (..., P) tensor, by name."""
        return self._dynamics.space.named(params)

    def hold(self, **values: float) -> Self:
        """The same model with these parameters held, in the data's units.

        They stay in `params`, have no standard error, and don't count in AIC or BIC.
        """
        held = with_held(self, self.param_names, self._held, values)
        model = self._with(_held=held) if held else self
        model._check_held()
        return model

    def _check_held(self) -> None:
        self._dynamics.space.check_held()

    @staticmethod
    def _stationary_variances(params: pd.DataFrame) -> pd.Series | None:
        """For each row of a table of parameters. None where it takes more than the parameters to work out."""
        return None

    def fit(
        self: _Gives[R_co],
        data: Data,
        x: Data = None,
        variance_x: Data = None,
        device: str | torch.device | None = None,
        backend: Backend = "auto",
        progress: bool | None = None,
        *,
        realized: Data = None,
        transition_x: Data = None,
        start: Any = None,
        starts: int | None = None,
        max_iterations: int | None = None,
        client: Any = None,
    ) -> R_co:
        """Estimate every series by maximum likelihood. A bad series gets a status, never an exception.

        Args:
            data: (time,) or (time, series). Each series is used without its NaN rows.
            x, variance_x: Regressors; row t enters the mean or the variance of row t. A table is shared
                by all series. A dict of (time, series) tables gives each series its own values.
            device: Where to compute. By default, where the data are.
            backend: "auto", "compiled" or "eager".
            progress: Whether to show a bar. By default, for long work on a terminal.
            realized: For RealizedGARCH and HAR, the realized variance of each return, in the data's units squared.
            transition_x: For two regimes, regressors whose row t sets the chance of staying in a regime at row t.
            start: Your own values, given as to `fix`, which are one more start. They may be for only some parameters.
            starts: How many starts to try for each series, in place of the model's own number.
            max_iterations: The limit for each start, in place of the model's own: 400, or 2,000 for yields.
            client: A Dask client, whose workers then share the series.
        """
        check_choice("backend", backend, BACKENDS)
        optimizer = OptimizerOptions(starts, max_iterations)
        on_workers = working_device(client, data, device)
        here = on_workers if client is None else CPU
        model, panel = bind(
            cast(Model, self), data, here, x=x, variance_x=variance_x, transition_x=transition_x, realized=realized
        )
        own = None if start is None else parameter_table(model, start, panel.series, "start")
        with progress_bar(repr(self), len(panel.series), progress, long=panel.rows.y.numel() > 200_000) as advance:
            estimates = estimate_panel(model, panel, optimizer, backend, client, on_workers, advance, own)
        fit = self._result(Fitted(model, panel, estimates, backend, options=asdict(optimizer)))
        for note in fit._notes():
            warn(f"{self!r}: {note}", EstimationWarning)
        return fit

    def fix(
        self: _Gives[R_co],
        data: Data,
        params: Any,
        x: Data = None,
        variance_x: Data = None,
        device: str | torch.device | None = None,
        backend: Backend = "auto",
        *,
        realized: Data = None,
        transition_x: Data = None,
    ) -> R_co:
        """A `Fit` at the given parameters: a dict or Series for all series, or a DataFrame row for each."""
        check_choice("backend", backend, BACKENDS)
        model, panel = bind(
            cast(Model, self), data, device, x=x, variance_x=variance_x, transition_x=transition_x, realized=realized
        )
        given = torch.from_numpy(parameter_table(model, params, panel.series)).to(panel.lengths.device)
        return self._result(Fitted.at(model, panel, given, backend))

    def loglik(
        self,
        params: Tensor,
        y: Tensor,
        x: Tensor | None = None,
        variance_x: Tensor | None = None,
        backend: Backend = "auto",
        *,
        realized: Tensor | None = None,
        transition_x: Tensor | None = None,
    ) -> Tensor:
        """The (B,) log-likelihoods of y (T, B) at params (B, P), differentiable in every argument.

        The columns are `param_names`. Regressors are (T, k) or (T, B, k), and their coefficients stand
        where a fit with them puts them. Parameters are not checked against their bounds. For returns and rates they
        may be (T, B, P): row t's mean, variance and density then use params[t] and the data before t.
        `realized` has the shape of y.
        """
        given = {"x": x, "variance_x": variance_x, "transition_x": transition_x, "realized": realized}
        return call(self, "loglik", params, y, backend, **given)["loglik"]

    def module(self, y: Tensor, backend: Backend = "auto", *, realized: Tensor | None = None) -> LikelihoodModule:
        """An `nn.Module` of unconstrained parameters at their start values, one row for each series of y."""
        if not isinstance(y, Tensor):
            raise TypeError(f"y must be a tensor, not {type(y).__name__}")
        return LikelihoodModule(self, y, backend, realized)

    def _backtest_jobs(self, name: str, data: ModelData, settings: JobSettings) -> list[Job]:
        chunks = settings.chunks(data.dynamics, data.panel.lengths.cpu().numpy())
        return [Job(data.dynamics, chunk, *settings.of_every_job) for chunk in chunks]
