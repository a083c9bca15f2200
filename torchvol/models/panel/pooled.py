"""One set of dynamics for all series."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch

from torchvol.backtesting.job import Job
from torchvol.backtesting.setup import JobSettings, ModelData
from torchvol.backtesting.shared_fits import SharedJob, by_date, shared_spacing
from torchvol.base.registry import register
from torchvol.base.series_model import SeriesModel
from torchvol.core import Dynamics, Values
from torchvol.data import Needs
from torchvol.fitting.estimates import Estimates, estimate
from torchvol.fitting.likelihood import Likelihood
from torchvol.fitting.panel import Panel
from torchvol.fitting.pooling import Pools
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

    def _backtest_jobs(self, name: str, data: ModelData, settings: JobSettings) -> list[Job]:
        schedule = settings.schedule
        own = super()._backtest_jobs(name, data, settings)
        to_estimate = [job.chunk for job in own if job.known is None]
        rows_of_a_fit = (schedule.refit_every or len(data.panel.index)) * settings.forecast_options.horizon
        windows = min(_WINDOWS_IN_A_CHUNK, _ROWS_IN_A_CHUNK // rows_of_a_fit) * settings.chunk_multiplier
        dates = max(1, windows // len(data.panel.series))
        # A chunk is a whole number of anchors with their followers, unless it is too small for one.
        dates = dates // schedule.fits_per_anchor * schedule.fits_per_anchor or dates
        present = data.panel.present
        shared = [
            PooledJob(data.dynamics, chunk, *settings.of_every_job, schedule, stops)
            for chunk, stops in by_date(to_estimate, present[present.any(1)], schedule, dates)
        ]
        return [*(job for job in own if job.known is not None), *shared]


@dataclass(frozen=True)
class PooledJob(SharedJob):
    """A pool has every series' returns in the panel's window, also those of a series too new to be forecast."""

    def data(self, panel: Panel) -> Values:
        return panel.with_calendar().rows

    def _estimated(self, rows: Values) -> tuple[Likelihood, Estimates]:
        chunk = self.chunk
        schedule = self.schedule
        stops, pool = np.unique(self.shared_stop, return_inverse=True)
        before = np.pad(rows.present.cpu().numpy().cumsum(0, dtype=int), ((1, 0), (0, 0)))
        member_pool, column = np.indices((len(stops), before.shape[1])).reshape(2, -1)
        members = column, before[schedule.start_of(stops)].ravel(), before[stops].ravel()
        windows = map(np.concatenate, zip((chunk.column, chunk.start, chunk.stop), members, strict=True))
        likelihood = self._likelihood(Values({name: rows[name] for name in rows if name != "present"}), *windows)

        anchor_number = (stops - schedule.window) // shared_spacing(schedule) // schedule.fits_per_anchor
        anchor = anchor_number.searchsorted(anchor_number)
        pool = np.concatenate([pool, member_pool])
        pools = Pools(pool, anchor[pool], np.arange(len(pool)) >= len(chunk))
        own = torch.arange(len(chunk), device=rows.y.device)
        return likelihood[own], estimate(likelihood, self.optimizer, pools=pools)[own]
