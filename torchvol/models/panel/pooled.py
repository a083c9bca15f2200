"""One set of dynamics for all series."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch

from torchvol.base.registry import register
from torchvol.base.series_model import SeriesModel
from torchvol.core import Dynamics, Values
from torchvol.data import Needs
from torchvol.fitting.estimates import estimate
from torchvol.fitting.panel import Panel, counts_before
from torchvol.fitting.pooling import Pools
from torchvol.jobs.family import Family, FitWindows, JobOptions, SharedFamily
from torchvol.jobs.series import SeriesFamily, SeriesFits
from torchvol.models.garch.garch import GARCH

_WINDOWS_IN_A_CHUNK = 12_288
_ROWS_IN_A_CHUNK = 2_000_000
# What callers read of a model of returns. A pooled one has those of the model inside it.
_TAKEN_OVER = ("dist", "mean", "ar", "startup", "_held", "_x_names", "_variance_x_names", "_burn_in", "_takes_realized")


@register("pooled")
@dataclass(frozen=True, repr=False, init=False)
class Pooled(SeriesModel):
    """A model whose dynamics are the same for all series. Each series keeps only its own scale.

    Each is divided by its root mean square, and the sum of their log-likelihoods is maximized over one set of
    parameters. `params` has a row for each series, in its own units.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM", "XOM"]])
        >>> tv.Pooled(tv.GARCH()).fit(returns).params.round(2)
               mu  omega  alpha  beta
        KO   0.05   0.06   0.09  0.87
        JPM  0.08   0.13   0.09  0.87
        XOM  0.08   0.14   0.09  0.87

    References:
        Pakel, Shephard and Sheppard (2011), Nuisance parameters, composite likelihoods and a panel of GARCH models.
        Statistica Sinica.

    Args:
        model: Any one-regime model of returns. The options below are set on it.
    """

    _part: ClassVar[str] = "model"

    model: SeriesModel = field(default=GARCH())

    def __init__(self, model: Any = GARCH()) -> None:  # noqa: B008
        is_of_returns = isinstance(model, SeriesModel) and model.takes == "returns"
        if not is_of_returns or getattr(model, "regimes", 1) > 1 or isinstance(model, Pooled):
            raise TypeError(f"Pooled takes a one-regime model of returns, such as tv.GJR(), not {model!r}")
        if model._dynamics.plan.is_solved:
            raise TypeError(
                f"{model!r} is a regression for the realized variance; for a shared one, use PanelVolatility"
            )
        if getattr(model, "in_mean", None) == "log":
            raise ValueError("in_mean='log' can't be pooled, since its mean does not scale with the series")
        vars(self).update({name: getattr(model, name) for name in _TAKEN_OVER}, model=model, _result=model._result)

    def __repr__(self) -> str:
        return f"Pooled({self.model!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model,)

    @property
    def _settings(self) -> dict[str, Any]:
        return {"model": self.model}

    def _with(self, **changes: Any) -> Self:
        return type(self)(self.model._with(**changes))

    def _check_held(self) -> None:
        self.model._check_held()

    @property
    def _needs(self) -> Needs:
        return self.model._needs

    def _assemble(self) -> Dynamics:
        dynamics = self.model._with(_is_pooled=True)._dynamics
        return replace(dynamics, source=self, plan=replace(dynamics.plan, is_shared=True, narrower={}))

    @property
    def _family(self) -> Family:
        return PooledFamily(self._dynamics)

    @property
    def _persists_by_alpha_and_beta(self) -> bool:
        return self.model._persists_by_alpha_and_beta


@dataclass(frozen=True)
class PooledFamily(SeriesFamily, SharedFamily[SeriesFits]):
    """The family of pooled models. Only its estimation differs from that of a series by itself.

    A pool has every series' returns in the shared window, also those of a series that is too new to be forecast.
    """

    def rows_of(self, panel: Panel) -> Values:
        return panel.with_calendar().rows

    def estimate(self, rows: Values, windows: FitWindows, options: JobOptions) -> SeriesFits:
        assert windows.shared is not None
        stops, first_fit, pool = np.unique(windows.shared.stop, return_index=True, return_inverse=True)
        counts = counts_before(rows.present.cpu().numpy())
        series = counts.shape[1]
        member_pool, member_column = np.indices((len(stops), series)).reshape(2, -1)
        member_start = counts[windows.shared.start[first_fit]].ravel()
        member_stop = counts[stops].ravel()

        # The lanes are the pools' members, and then the fits whose windows are not those of their series' member.
        lane = pool * series + windows.column
        is_apart = (windows.start != member_start[lane]) | (windows.stop != member_stop[lane])
        lane[is_apart] = len(member_pool) + np.arange(is_apart.sum())
        column = np.append(member_column, windows.column[is_apart])
        start = np.append(member_start, windows.start[is_apart])
        stop = np.append(member_stop, windows.stop[is_apart])
        pool = np.append(member_pool, pool[is_apart])

        likelihood = self.likelihood_on(rows, FitWindows(column, start, stop, np.arange(len(column))), options.backend)
        anchor_stop = windows.shared.anchor[first_fit]
        pools = Pools(pool, anchor_stop.searchsorted(anchor_stop)[pool], np.arange(len(pool)) < len(member_pool))
        start_values = None if options.start is None else rows.y.new_tensor(options.start[column])
        estimates = estimate(likelihood, options.optimizer, start=start_values, pools=pools)
        lanes = torch.from_numpy(lane).to(rows.y.device)
        return SeriesFits(likelihood[lanes], estimates[lanes])

    def dates_in_a_job(self, series: int, forecasts_of_a_fit: int, fits_per_anchor: int, multiplier: int) -> int:
        windows = min(_WINDOWS_IN_A_CHUNK, _ROWS_IN_A_CHUNK // forecasts_of_a_fit) * multiplier
        dates = max(1, windows // series)
        # A job is a whole number of anchors with their followers, unless it is too small for one.
        return dates // fits_per_anchor * fits_per_anchor or dates

    def anchors(self, stops: np.ndarray, fits_per_anchor: int) -> np.ndarray:
        return stops[np.arange(len(stops)) // fits_per_anchor * fits_per_anchor]
