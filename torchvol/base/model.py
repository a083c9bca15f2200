"""The calls that every model has."""

import re
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self, TypeVar, cast

import pandas as pd
import torch
from torch import Tensor

from torchvol.base.fit import Fit
from torchvol.choices import Backend
from torchvol.core import Description, Values
from torchvol.core.description import Configured, with_held
from torchvol.data import Data
from torchvol.engine.backend import BACKENDS, CPU
from torchvol.errors import check_choice
from torchvol.fitting.binding import bind, parameter_table
from torchvol.fitting.cluster import Workers
from torchvol.fitting.multistart import OptimizerOptions
from torchvol.jobs.family import Family, JobOptions
from torchvol.jobs.fitted import Fitted
from torchvol.jobs.series import SeriesFamily
from torchvol.progress import progress_bar
from torchvol.training.calls import LikelihoodModule, call

R_co = TypeVar("R_co", bound=Fit, covariant=True)


class _Gives(Protocol[R_co]):
    """Tells a type checker that a model's fit is of the model's own `_result`."""

    @property
    def _result(self) -> type[R_co]: ...


class AnyModel(Configured):
    """Whatever a backtest takes: a model of each series by itself, or of many together."""

    @property
    @abstractmethod
    def param_names(self) -> list[str]:
        """The names of its parameters, in the order of a fit's `params`."""

    def hold(self, **values: float) -> Self:
        """The same model with these parameters held at these `values`, in the data's units.

        They stay in `params`, have no standard error, and don't count in AIC or BIC. A correlation model holds its own
        `a`, `b` or `nu`. To hold a margin's parameter, hold it on `margins`.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> tv.GARCH(dist="t").hold(nu=6).fit(returns).params["nu"].tolist()
            [6.0, 6.0]
        """
        held = with_held(self, self._names_to_hold(), self._held, values)
        model = self._with(_held=held) if held else self
        model._check_held()
        return model

    def _names_to_hold(self) -> list[str]:
        return self.param_names

    @abstractmethod
    def _check_held(self) -> None:
        """Refuse held values that leave the other parameters no room."""

    @staticmethod
    def _stationary_variances(params: pd.DataFrame) -> pd.Series | None:
        """The stationary variance at each row of parameters, or None if it takes more than those to work out."""
        return None

    @property
    def _persists_by_alpha_and_beta(self) -> bool:
        """Whether alpha + beta is its persistence, or that of each regime. With an asymmetry, or in logs, it is not."""
        return False

    def _persistences(self, params: pd.DataFrame) -> pd.DataFrame:
        """The persistence at each row of parameters: `alpha+beta`, or one such column for each regime, or none."""
        names = self.param_names if self._persists_by_alpha_and_beta else []
        suffixes = [name.removeprefix("beta") for name in names if re.fullmatch(r"beta(_\d+)?", name)]
        sums = {f"alpha+beta{end}": params[f"alpha{end}"] + params[f"beta{end}"] for end in suffixes}
        return pd.DataFrame(sums, params.index)


@dataclass(frozen=True, repr=False)
class Model(Description, AnyModel):
    """An immutable description of a model, with no data in it."""

    _result: ClassVar[type[Fit]] = Fit
    _fitted_type: ClassVar[type[Fitted]] = Fitted

    @property
    def _family(self) -> Family:
        """How it is estimated and forecast."""
        return SeriesFamily(self._dynamics)

    @property
    def param_names(self) -> list[str]:
        """The column order of parameter tensors."""
        return list(self._dynamics.space.names)

    @property
    def default_starts(self) -> int:
        """How many starts a fit tries, unless told."""
        return self._dynamics.plan.count

    def named(self, params: Tensor) -> Values:
        """The columns of a (..., P) tensor of `params`, by name.

        Example:
            >>> tv.Constant().named(torch.tensor([0.0, 1.5])).omega
            tensor(1.5000)
        """
        return self._dynamics.space.named(params)

    def _check_has_recursion(self, call: str) -> None:
        """A model that forecasts without one refuses the calls that need it."""

    def _names_to_hold(self) -> list[str]:
        self._check_has_recursion("hold")
        return self.param_names

    def _check_held(self) -> None:
        self._dynamics.space.check_held()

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

        Returns:
            The model's own kind of `Fit`, in the data's units.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> fit = tv.GARCH().fit(returns)
            >>> fit.status.tolist()
            ['converged', 'converged']
        """
        check_choice("backend", backend, BACKENDS)
        optimizer = OptimizerOptions(starts, max_iterations)
        workers = Workers.of(client, data, device)
        here = workers.device if client is None else CPU
        model, panel = bind(
            cast(Model, self), data, here, x=x, variance_x=variance_x, transition_x=transition_x, realized=realized
        )
        start_values = None if start is None else parameter_table(model, start, panel.series, "start")
        options = JobOptions(optimizer, backend, start=start_values)
        with progress_bar(repr(self), len(panel.series), progress, long=panel.rows.y.numel() > 200_000) as advance:
            fitted = cast(Model, self)._fitted_type.estimate(model, panel, options, workers, advance)
        fit = self._result(fitted)
        fit._warn(self)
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
        """Run the filter at given parameters, without estimating.

        Args:
            data: (time,) or (time, series).
            params: In the data's units: a dict or Series for all series, or a DataFrame with a row for each.
            x, variance_x, device, backend, realized, transition_x: As in `fit`.

        Returns:
            What `fit` would, had it found these parameters.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> fit = tv.GARCH().fix(returns, {"mu": 0, "omega": 0.05, "alpha": 0.1, "beta": 0.85})
            >>> fit.loglik.round(1).tolist()
            [-1690.2, -1990.5]
        """
        check_choice("backend", backend, BACKENDS)
        model, panel = bind(
            cast(Model, self), data, device, x=x, variance_x=variance_x, transition_x=transition_x, realized=realized
        )
        given = torch.from_numpy(parameter_table(model, params, panel.series)).to(panel.lengths.device)
        return self._result(cast(Model, self)._fitted_type.at(model, panel, given, backend))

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
        """The log-likelihood of each series, (B,), differentiable in every argument.

        Args:
            params: (B, P) in the order of `param_names` and the units of y. They are not checked against their bounds.
                For returns and rates they may be (T, B, P): row t's mean, variance and density then use params[t] and
                the data before t.
            y: (T, B), or (T, B, maturities) for yields.
            x, variance_x, transition_x: Regressors, (T, k) or (T, B, k). Their coefficients stand where a fit with them
                puts them.
            backend: As in `fit`.
            realized: The realized variances, with the shape of y.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> y = torch.tensor(returns.to_numpy())
            >>> params = torch.tensor([[0.0, 0.05, 0.1, 0.85]] * 2, dtype=torch.float64, requires_grad=True)
            >>> (gradient,) = torch.autograd.grad(tv.GARCH().loglik(params, y).sum(), params)
            >>> gradient.shape
            torch.Size([2, 4])
        """
        self._check_has_recursion("loglik")
        given = {"x": x, "variance_x": variance_x, "transition_x": transition_x, "realized": realized}
        return call(self, "loglik", params, y, backend, **given)["loglik"]

    def module(self, y: Tensor, backend: Backend = "auto", *, realized: Tensor | None = None) -> LikelihoodModule:
        """An `nn.Module` of unconstrained parameters at their start values, one row for each series.

        Args:
            y, backend, realized: As in `loglik`.

        Returns:
            A module whose call gives the (B,) log-likelihoods, and whose `params` are in the units of y.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> y = torch.tensor(returns.to_numpy())
            >>> module = tv.GARCH().module(y)
            >>> optimizer = torch.optim.SGD(module.parameters(), lr=1e-4)
            >>> (-module().sum()).backward()
            >>> optimizer.step()
            >>> module.params.shape
            torch.Size([2, 4])
        """
        self._check_has_recursion("module")
        if not isinstance(y, Tensor):
            raise TypeError(f"y must be a tensor, not {type(y).__name__}")
        return LikelihoodModule(self, y, backend, realized)
