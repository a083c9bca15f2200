"""Models of many assets together."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

import pandas as pd
import torch

from torchvol.base.fit import Fit
from torchvol.base.model import AnyModel
from torchvol.base.registry import register
from torchvol.base.series_model import SeriesModel
from torchvol.choices import Backend
from torchvol.core import Dynamics
from torchvol.core.description import Held
from torchvol.data import Data, Needs
from torchvol.errors import EstimationWarning, check_choice, collected_warnings, warn
from torchvol.models.dcc.family import PortfolioFamily
from torchvol.models.dcc.fit import PortfolioFit
from torchvol.models.dcc.holdings import Holdings
from torchvol.models.dcc.recursion import CONSTANT_CORRELATIONS, CorrelationLaw, DCCSpec
from torchvol.models.garch.garch import GARCH
from torchvol.optim.solution import Status


@dataclass(frozen=True, repr=False)
class PortfolioModel(AnyModel):
    """An immutable description of the margins and of the correlations between their standardized residuals."""

    takes: ClassVar[str] = "returns"
    _part: ClassVar[str] = "margins"

    margins: SeriesModel = GARCH()  # noqa: RUF009
    dist: Literal["normal", "t"] = "normal"
    _held: Held = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.margins, SeriesModel) or self.margins.takes != "returns":
            raise TypeError(f"margins must be a model of returns, such as tv.GARCH(), not {self.margins!r}")
        check_choice(f"the dist of {type(self).__name__}", self.dist, ("normal", "t"))

    @property
    def _spec(self) -> DCCSpec:
        return DCCSpec(self.margins._dynamics, self.dist, "auto", CONSTANT_CORRELATIONS | dict(self._held))

    @property
    def _needs(self) -> Needs:
        return self.margins._needs

    @property
    def param_names(self) -> list[str]:
        """The names of the correlations' parameters. The margins have their own."""
        return list(self._spec.space.names)

    def _names_to_hold(self) -> list[str]:
        """CCC holds a and b by itself."""
        return [name for name in self.param_names if name not in self._with(_held=())._spec.held]

    def _check_held(self) -> None:
        self._spec.space.check_held()
        CorrelationLaw.check_held(dict(self._held))

    def fit(
        self,
        data: Data,
        x: Data = None,
        variance_x: Data = None,
        device: str | torch.device | None = None,
        backend: Backend = "auto",
        progress: bool | None = None,
        **options: Any,
    ) -> PortfolioFit:
        """Fit the margins, and then the correlations of those that converged.

        Args:
            data: Returns, (time, series), of two series or more.
            x, variance_x, device, backend, progress, options: Those of the margins' own `fit`.

        Returns:
            A `PortfolioFit`, in the data's units.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> fit = tv.DCC().fit(returns)
            >>> fit.params.round(2).to_dict()
            {'a': 0.06, 'b': 0.9}
        """
        with collected_warnings() as said:
            margins = self.margins.fit(data, x, variance_x, device, backend, progress, **options)
        self._check_width(margins)
        fit = PortfolioFit._estimated(replace(self, margins=margins.model), margins)
        for message, category in said:
            if category is not EstimationWarning:
                warn(message, category)
        fit._warn(self)
        return fit

    def fix(
        self,
        data: Data,
        params: Any,
        x: Data = None,
        variance_x: Data = None,
        device: str | torch.device | None = None,
        backend: Backend = "auto",
        *,
        margins: Any = None,
        **given: Data,
    ) -> PortfolioFit:
        """Run the filters at given parameters, as on revised data. S is worked out from these data.

        Args:
            data, x, variance_x, device, backend, given: As in the margins' own `fix`.
            params: A dict or Series of `a`, `b` and any `nu`. Or an earlier fit, whose margins are then kept too.
            margins: The margins' parameters, as their `fix` takes them. Without any, they are estimated.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> earlier = tv.DCC().fit(returns.iloc[:-20])
            >>> tv.DCC().fix(returns, earlier).params.equals(earlier.params)
            True
        """
        if isinstance(params, PortfolioFit):
            margins = params.margins.params if margins is None else margins
            params = params.params
        values = self._checked(params)
        if margins is None:
            fitted = self.margins.fit(data, x, variance_x, device, backend, **given)
        else:
            fitted = self.margins.fix(data, margins, x, variance_x, device, backend, **given)
        self._check_width(fitted)
        status = Status.CONVERGED if fitted.converged.any() else Status.FAILED
        tensor = fitted._fitted.estimates.params.new_tensor(values)
        fit = PortfolioFit._at(replace(self, margins=fitted.model), fitted, tensor, status.value)
        fit._warn(self)
        return fit

    def _checked(self, params: Any) -> list[float]:
        """The user's values in the order of `param_names`. Any that the model holds may be left out."""
        if not isinstance(params, Mapping | pd.Series):
            raise TypeError(f"params must be a dict or Series of {', '.join(self.param_names)}, or an earlier fit")
        held = self._spec.held
        values = {**held, **dict(params.items())}
        if values.keys() != set(self.param_names):
            raise ValueError(f"params must have {', '.join(self.param_names)}; give the margins' own as `margins`")
        if changed := [name for name in held if values[name] != held[name]]:
            raise ValueError(f"{changed[0]} is {values[changed[0]]}, but {self!r} holds it at {held[changed[0]]:g}")
        # Holding a value checks its range.
        self.hold(**{name: value for name, value in values.items() if name not in held})
        return [float(values[name]) for name in self.param_names]

    def _check_width(self, margins: Fit) -> None:
        if len(margins.status) < 2:
            raise ValueError(f"{type(self).__name__} needs two series or more, and the data have one")

    def _family_for(self, margins: Dynamics, holdings: Holdings) -> PortfolioFamily:
        """How it forecasts these holdings. `margins` have learnt what the data's labels say."""
        return PortfolioFamily(margins, replace(self._spec, margins=margins), holdings)


@register("ccc")
@dataclass(frozen=True, repr=False)
class CCC(PortfolioModel):
    """Constant conditional correlation: `DCC` with a = b = 0, so that Q_t = S.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> tv.CCC().fit(returns).correlation().round(2)
               KO   JPM
        KO   1.00  0.39
        JPM  0.39  1.00

    References:
        Bollerslev (1990), Modelling the coherence in short-run nominal exchange rates: a multivariate generalized ARCH
        model. Review of Economics and Statistics.

    Args:
        margins: Any model of returns, which is fitted to each series.
        dist: The joint law of the standardized residuals, "normal" or "t".
    """


@register("dcc")
@dataclass(frozen=True, repr=False)
class DCC(PortfolioModel):
    """Dynamic conditional correlation between the standardized residuals z of each series' own model.

    Q_t = (1 - a - b) S + a z_(t-1) z_(t-1)ᵀ + b Q_(t-1), where S is the mean of z zᵀ.
    z_t has the correlations of Q_t.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> tv.DCC(tv.GJR(dist="t"), dist="t").fit(returns).correlation().round(2)
              KO  JPM
        KO   1.0  0.5
        JPM  0.5  1.0

    References:
        Engle (2002), Dynamic conditional correlation. Journal of Business and Economic Statistics.
        Pakel, Shephard, Sheppard and Engle (2021), Fitting vast dimensional time-varying covariance models. Journal of
        Business and Economic Statistics.

    Args:
        margins: Any model of returns, which is fitted to each series.
        dist: The joint law of z, "normal" or "t". Portfolio risk uses it, and not the margins' densities.
        method: The "full" likelihood, the "composite" one of pairs, or "auto", which is full for up to six series.
    """

    method: Literal["auto", "full", "composite"] = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("method", self.method, ("auto", "full", "composite"))

    @property
    def _spec(self) -> DCCSpec:
        return DCCSpec(self.margins._dynamics, self.dist, self.method, dict(self._held))


def as_portfolio_model(model: AnyModel) -> PortfolioModel:
    """A book's assets move together, so a model of one series becomes the margins of a DCC with like tails."""
    if isinstance(model, PortfolioModel):
        return model
    if not isinstance(model, SeriesModel) or model.takes != "returns":
        raise TypeError(f"positions need a model of returns, such as tv.GJR() or tv.DCC(), not {model!r}")
    return DCC(model, "normal" if model.dist == "normal" else "t")
