"""What the models of returns and of short rates share."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeVar, get_args

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchvol.base.model import Model
from torchvol.choices import Backend, Dist, Mean, Simulated, Startup
from torchvol.core import DENSITIES, Density, Level, Regression, Sample, SeriesRecursion, Space, Values, nesting
from torchvol.data import Data, Needs, regressors
from torchvol.engine.windows import Windows
from torchvol.errors import EstimationWarning, check_choice, check_count, warn
from torchvol.fitting.binding import one_parameter_set
from torchvol.forecasting.paths import MOST_CELLS, simulate_data
from torchvol.training.calls import call

MOST_LAGS = 50

R = TypeVar("R", bound=SeriesRecursion)


@dataclass(frozen=True, kw_only=True, repr=False)
class SeriesModel(Model):
    """A model of returns or of a short rate.

    Args:
        dist: The shocks' density: "normal", "t", "skewt" or "ged".
        mean: "constant" or "zero".
        ar: Lags of y in the mean.
        startup: What comes before the first observation: "sample", "backcast" or "unconditional".
    """

    _nesting: ClassVar = {"dist": nesting.density, "mean": nesting.widens(("zero", "constant")), "ar": nesting.count(0)}
    takes = "returns"
    # The arguments in which it takes regressors, and the rows that `simulate` discards to forget its start.
    _regressors: ClassVar[tuple[str, ...]] = ("x",)
    _burn_in: ClassVar[int] = 500
    _takes_realized: ClassVar[bool] = False
    # Set on the copy that a pooled model runs.
    _is_pooled: ClassVar[bool] = False

    dist: Dist = "normal"
    mean: Mean = "constant"
    ar: int = 0
    startup: Startup = "sample"
    _x_names: tuple[str, ...] = field(default=(), init=False)
    _variance_x_names: tuple[str, ...] = field(default=(), init=False)

    def __post_init__(self) -> None:
        check_choice("dist", self.dist, DENSITIES)
        check_choice("mean", self.mean, get_args(Mean))
        check_choice("startup", self.startup, get_args(Startup))
        check_count("ar", self.ar, 0, MOST_LAGS)

    @property
    def density(self) -> Density:
        """The shocks' density, for the moments that an equation may need."""
        return DENSITIES[self.dist]

    @property
    def _regression(self) -> Regression:
        return Regression(self.mean == "constant", self.ar, self._x_names, is_pooled=self._is_pooled)

    @property
    def _level(self) -> Level:
        return Level()

    def _series_recursion(self, kind: type[R], space: Space, **parts: Any) -> R:
        """A recursion of this kind, with the model's mean, density, level effect and start-up, and any more `parts`."""
        return kind(
            key=self._key,
            space=space,
            regression=self._regression,
            density=self.density,
            level=self._level,
            startup=self.startup,
            **parts,
        )

    @property
    def _needs(self) -> Needs:
        names = {name: getattr(self, f"_{name}_names") for name in self._regressors}
        return Needs(self.takes, type(self).__name__, names, realized=self._takes_realized)

    def filter(
        self,
        params: Tensor,
        y: Tensor,
        *,
        x: Tensor | None = None,
        variance_x: Tensor | None = None,
        transition_x: Tensor | None = None,
        realized: Tensor | None = None,
        backend: Backend = "auto",
    ) -> Values:
        """Differentiable paths on the rows of y.

        Args:
            params, y, x, variance_x, transition_x, realized, backend: As in `loglik`.

        Returns:
            `loglik`, `mean` and `variance`, each (T, B) in the units of y, and a regime model's predicted
            `probabilities` (T, B, regimes). For rates, the mean and variance are those of the change. Where y is NaN,
            or the mean lacks its lags, `loglik` is 0 and the others are NaN.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> y = torch.tensor(returns.to_numpy())
            >>> params = torch.tensor([[0.0, 0.05, 0.1, 0.85]] * 2, dtype=torch.float64)
            >>> tv.GARCH().filter(params, y).variance.shape
            torch.Size([1005, 2])
        """
        given = {"x": x, "variance_x": variance_x, "transition_x": transition_x, "realized": realized}
        return Values(call(self, "filter", params, y, backend, **given))

    def constrain(
        self,
        raw: Tensor,
        y: Tensor,
        *,
        x: Tensor | None = None,
        variance_x: Tensor | None = None,
        transition_x: Tensor | None = None,
        realized: Tensor | None = None,
        backend: Backend = "auto",
    ) -> Tensor:
        """Any real numbers as valid parameters, such as those that a network gives.

        Args:
            raw: (..., B, P). Zeros give the model's first start.
            y: (T, B). The units come from all of it, so to forecast out of sample pass only the rows that were
                trained on.
            x, variance_x, transition_x, realized, backend: As in `loglik`.

        Returns:
            Parameters with the shape of `raw`, in the units of y.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> y = torch.tensor(returns.to_numpy())
            >>> params = tv.GARCH().constrain(10 * torch.ones(2, 4), y)
            >>> bool((params[:, 2] + params[:, 3] <= 1).all())
            True
        """
        given = {"x": x, "variance_x": variance_x, "transition_x": transition_x, "realized": realized}
        return call(self, "constrain", raw, y, backend, **given)["constrain"]

    def simulate(
        self,
        params: Any,
        nobs: int,
        paths: int = 1,
        seed: int | None = None,
        *,
        x: Data = None,
        variance_x: Data = None,
        transition_x: Data = None,
        initial: float | None = None,
        what: Simulated = "returns",
        backend: Backend = "auto",
    ) -> pd.DataFrame:
        """Independent paths from one set of parameters. They start from the stationary state, after a burn-in.

        Args:
            params: A dict or Series.
            nobs: The rows of each path.
            paths: How many.
            seed: None takes a fresh one.
            x, variance_x, transition_x: Regressors, with `nobs` rows.
            initial: The observation or rate before the first. With it there is no burn-in.
            what: With one seed, "variance" gives the variance along the same paths, "regime" the regime from 1, and
                "realized" the realized variance of a model that takes one.
            backend: As in `fit`.

        Returns:
            A table (nobs, paths), in the units of the parameters.

        Example:
            >>> params = {"mu": 0, "omega": 0.05, "alpha": 0.1, "beta": 0.85}
            >>> tv.GARCH().simulate(params, 1000, paths=3, seed=0).shape
            (1000, 3)
        """
        check_count("nobs", nobs, 1, MOST_CELLS)
        given = {"x": x, "variance_x": variance_x, "transition_x": transition_x}
        tables = regressors.accepted(replace(self._needs, realized=False), given)
        model = self._with(**regressors.learnt_names(tables))
        burn = self._burn_in if initial is None else 0
        rows = Values()
        for name, values in regressors.on_new_rows(model._needs, pd.Index([0]), nobs, **tables).items():
            rows[name] = torch.from_numpy(np.concatenate([values.mean(0, keepdims=True).repeat(burn, 0), values]))
        dynamics = model._dynamics
        table = one_parameter_set(dynamics, params)
        first = None if initial is None else table.new_tensor([initial])
        state, c = dynamics.recursion.simulation_start(model.named(table), first)
        future = Sample(rows, Windows.whole(burn + nobs, 1, table.device), backend)
        drawn = simulate_data(dynamics, state, c, future, paths, seed, what)
        if not drawn.isfinite().all():
            warn(f"some paths of {model!r} are not finite: these parameters are explosive", EstimationWarning)
        return pd.DataFrame(drawn[burn:, 0].numpy())
