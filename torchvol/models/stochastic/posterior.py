"""The result of the Gibbs sampler, and its saved form."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from torchvol.base.fit import Fit
from torchvol.base.result import SeriesEstimation, Summary
from torchvol.core import Dynamics, Sample, Values, nan_where_nan
from torchvol.data import label
from torchvol.engine.linalg import dot
from torchvol.engine.windows import Windows
from torchvol.errors import list_some
from torchvol.fitting.estimates import status_names
from torchvol.fitting.likelihood import Likelihood
from torchvol.fitting.panel import Panel
from torchvol.forecasting.forecast import forecast
from torchvol.forecasting.options import ForecastOptions, Presentation
from torchvol.jobs.fitted import Fitted
from torchvol.models.stochastic import mcmc_diagnostics
from torchvol.models.stochastic.recursion import SVRecursion
from torchvol.storage import saved_results, saved_tables
from torchvol.storage.records import model_record
from torchvol.storage.saved_results import Manifest, as_tensor, identity_of, save_with_panel, status_codes

if TYPE_CHECKING:
    from torchvol.report.view import View

RHAT_LIMIT = 1.05
# How many draws carry a forecast that needs simulated paths.
_DRAWS_TO_SIMULATE = 200


class Posterior(SeriesEstimation):
    """Draws of the parameters, and posterior means over time. Tables are (series, parameter) unless said.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> posterior = tv.SV().sample(returns["KO"], draws=400, burn=500, thin=4, seed=0)
        >>> posterior.ess.columns.tolist()
        ['log_var', 'phi', 'sigma']
    """

    def __init__(
        self, model: Dynamics[SVRecursion], panel: Panel, kept: Values, backend: str, settings: dict[str, object]
    ) -> None:
        self.model = model.source
        self._dynamics = model
        self._panel = panel
        self._kept = kept
        self._backend = backend
        self._settings = settings
        # (series, parameter, chain, draw)
        self._draws = kept.params.permute(0, 3, 1, 2).cpu().numpy()

    def _at_means(self) -> Fit:
        means = self._kept.params.flatten(1, 2).mean(1)
        return self.model._result(Fitted.at(self._dynamics, self._panel, means, self._backend))

    def __repr__(self) -> str:
        series, _, chains, draws = self._draws.shape
        return f"<Posterior of {self.model!r} for {series} series: {chains} chains of {draws:,} draws>"

    @property
    def seed(self) -> object:
        """The seed that repeats this run."""
        return self._settings["seed"]

    def _table(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self._panel.series, self.model.param_names, copy=True)

    @property
    def params(self) -> pd.DataFrame:
        """The posterior means."""
        return self._table(self._draws.mean((2, 3)))

    @property
    def sd(self) -> pd.DataFrame:
        """The posterior standard deviations."""
        return self._table(self._draws.std((2, 3)))

    def quantile(self, level: float) -> pd.DataFrame:
        """Each parameter's quantile at this `level`, a probability.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> posterior = tv.SV().sample(returns["KO"], draws=400, burn=500, thin=4, seed=0)
            >>> posterior.quantile(0.5)["phi"].round(1).item()
            0.9
        """
        return self._table(np.quantile(self._draws, level, (2, 3)))

    def interval(self, coverage: float = 0.95) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The lower and upper ends of equal-tailed intervals, which hold the share `coverage` of the draws.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> posterior = tv.SV().sample(returns["KO"], draws=400, burn=500, thin=4, seed=0)
            >>> lower, upper = posterior.interval(0.9)
            >>> bool((lower < upper).all(axis=None))
            True
        """
        if not 0 < coverage < 1:
            raise ValueError(f"coverage must be between 0 and 1, not {coverage!r}")
        return self.quantile((1 - coverage) / 2), self.quantile((1 + coverage) / 2)

    @property
    def mc_errors(self) -> pd.DataFrame:
        """The simulation error of each mean, by batch means."""
        return self._table(mcmc_diagnostics.batch_means_error(self._draws))

    @property
    def ess(self) -> pd.DataFrame:
        """Effective sample sizes, over all chains."""
        return self._table(np.stack([mcmc_diagnostics.effective_size(series) for series in self._draws]))

    @functools.cached_property
    def _rhat(self) -> np.ndarray:
        return mcmc_diagnostics.split_rhat(self._draws)

    @property
    def rhat(self) -> pd.DataFrame:
        """Split R-hat. Above 1.05, the chains disagree."""
        return self._table(self._rhat)

    @property
    def status(self) -> pd.Series:
        """The statuses are a `Fit`'s. Chains that have not met when the sweeps run out give "max_iterations"."""
        status = pd.Series(status_names(self._kept.status), self._panel.series, name="status")
        sampled = status == "converged"
        status[sampled & ~(self._rhat <= RHAT_LIMIT).all(-1)] = "max_iterations"
        status[sampled & self.params.isna().any(axis=1)] = "failed"
        return status

    @property
    def correlations(self) -> pd.DataFrame:
        """Between parameters, with rows (series, parameter)."""
        names = self.model.param_names
        pooled = self._draws.reshape(*self._draws.shape[:2], -1)
        tables = [pd.DataFrame(series.T, columns=names).corr() for series in pooled]
        return pd.concat(tables, keys=list(self._panel.series), names=["series", "parameter"])

    @property
    def half_life(self) -> pd.Series:
        """The periods in which a shock to ln h halves, ln ½ / ln |phi|: its posterior median, since it has no mean."""
        phi = np.abs(self._draws[:, self.model.param_names.index("phi")])
        return pd.Series(np.median(np.log(0.5) / np.log(phi), (1, 2)), self._panel.series, name="half_life")

    @property
    def smoothed_variance(self) -> pd.DataFrame:
        """(time, series): the mean of h_t L_t given all the data, those after t too."""
        return self._panel.frame(self._kept.variance.T, self._dynamics.recursion.lags)

    @property
    def smoothed_volatility(self) -> pd.DataFrame:
        """(time, series): the mean of √(h_t L_t) given all the data."""
        return self._panel.frame(self._kept.volatility.T, self._dynamics.recursion.lags)

    def probabilities(self) -> pd.DataFrame:
        """Smoothed regime probabilities, with columns (series, regime).

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> posterior = tv.SV().sample(returns["KO"], draws=400, burn=500, thin=4, seed=0)
            >>> posterior.probabilities().columns.tolist()
            [('KO', 1)]
        """
        regimes = pd.RangeIndex(1, self.model.regimes + 1, name="regime")
        return self._panel.frame(self._kept.regimes.transpose(0, 1), self._dynamics.recursion.lags, regimes)

    def draws(self, series: object = None) -> dict[str, np.ndarray]:
        """Each parameter's draws, for `arviz.dict_to_dataset`: (chain, draw, series), or (chain, draw) of one `series`.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> posterior = tv.SV().sample(returns["KO"], draws=400, burn=500, thin=4, seed=0)
            >>> posterior.draws("KO")["phi"].shape
            (4, 400)
        """
        values = np.moveaxis(self._draws, 0, -1) if series is None else self._draws[self._panel.series.get_loc(series)]
        return dict(zip(self.model.param_names, values.copy(), strict=True))

    def variance_paths(self) -> np.ndarray:
        """(chain, draw, time, series) draws of h_t L_t. They are kept only with `keep_paths=True`.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> posterior = tv.SV().sample(returns["KO"], draws=400, burn=500, thin=4, seed=0, keep_paths=True)
            >>> posterior.variance_paths().shape
            (4, 400, 1005, 1)
        """
        if "paths" not in self._kept:
            raise ValueError("the paths were not kept; sample with keep_paths=True")
        by_date = self._panel.unpack(self._kept.paths.permute(3, 0, 1, 2), self._dynamics.recursion.lags)
        return by_date.transpose(2, 3, 0, 1)

    def forecast(
        self, horizon: int = 1, *, seed: int | None = 0, total: bool = False, annualize: float | None = None
    ) -> pd.DataFrame:
        """Forecasts that are averaged over the draws of the parameters and of the last state.

        Args:
            horizon, seed, total, annualize: As in `Fit.forecast`.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> posterior = tv.SV().sample(returns["KO"], draws=400, burn=500, thin=4, seed=0)
            >>> posterior.forecast(5).columns.tolist()
            ['series', 'origin', 'horizon', 'mean', 'variance']
        """
        options = ForecastOptions.checked(horizon, (), None, seed)
        presentation = Presentation(total, annualize)
        model = self._dynamics
        likelihood = Likelihood.of(model, self._panel.sample(self._backend))
        tables = []
        for lane, (name, origin) in enumerate(zip(self._panel.series, self._panel.last_dates(), strict=True)):
            params = self._kept.params[lane].flatten(0, 1)
            last = self._kept.last[lane].flatten(0, 1)
            if horizon > 1 and model.takes == "rates":
                params, last = (draws[:: max(1, len(draws) // _DRAWS_TO_SIMULATE)] for draws in (params, last))
            copies = likelihood[torch.full((len(params),), lane, device=params.device)]
            _, c = copies.prepare(params)
            past = likelihood[lane : lane + 1].run(params[:1])[0].past.expand(len(params), -1)
            regime = last[:, 1:]
            x = last[:, :1, None]
            residual = likelihood[lane : lane + 1].filter(params[:1]).unlevelled[-1:].sum()
            z = residual * torch.exp(-0.5 * (x + dot(regime, c.log_var)[:, None, None]))
            state = model.recursion.after(past, regime, x, *model.recursion.normal_part(z, c), c)
            future = Sample(Values(), Windows.whole(horizon, len(params), params.device), self._backend)
            columns = forecast(model, state, c, future, options)
            columns["variance"] = columns.variance + (columns.mean - columns.mean.mean(1, keepdim=True)) ** 2
            means = {key: nan_where_nan(values.mean(1), params[0, 0]).cpu().numpy() for key, values in columns.items()}
            tables.append(
                pd.DataFrame({"series": [name] * horizon, "origin": origin, "horizon": range(1, horizon + 1)} | means)
            )
        return presentation.of(pd.concat(tables, ignore_index=True))

    def diagnostics(self) -> pd.DataFrame:
        """Everything about each parameter, with rows (series, parameter).

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> posterior = tv.SV().sample(returns["KO"], draws=400, burn=500, thin=4, seed=0)
            >>> posterior.diagnostics().columns.tolist()
            ['mean', 'sd', '2.5%', '97.5%', 'mc_error', 'ess', 'rhat']
        """
        lower, upper = self.interval()
        columns = {"mean": self.params, "sd": self.sd, "2.5%": lower, "97.5%": upper}
        columns |= {"mc_error": self.mc_errors, "ess": self.ess, "rhat": self.rhat}
        rows = pd.MultiIndex.from_product([self._panel.series, self.model.param_names], names=["series", "parameter"])
        return pd.DataFrame({name: table.to_numpy().ravel() for name, table in columns.items()}, rows)

    def _save(self, folder: Path, identity: dict[str, object] | None) -> None:
        save_posterior(self._dynamics, self._panel, self._kept, self._settings, folder, identity)

    def _notes(self) -> list[str]:
        trouble = self._unconverged({"max_iterations": f"chains disagree, R-hat above {RHAT_LIMIT}"})
        return [trouble] if trouble else []

    def summary(self) -> Summary:
        """The table of `diagnostics` and the half-lives, as text that a notebook shows as tables.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> posterior = tv.SV().sample(returns["KO"], draws=400, burn=500, thin=4, seed=0)
            >>> posterior.summary().splitlines()[0]
            'Posterior of SV() for 1 series: 4 chains of 400 draws'
        """
        lives = list_some([f"{label(name)} {life:.3g}" for name, life in self.half_life.dropna().items()])
        notes = [f"Note: {note}." for note in self._notes()]
        return Summary.of(
            repr(self)[1:-1], self.diagnostics(), f"Half-life of a shock, in periods: {lives}", *notes, digits=4
        )

    def _overview(self) -> Summary:
        return self.summary()

    def _view(self) -> "View":
        from torchvol.models.stochastic.report import PosteriorView

        return PosteriorView(self)

    @property
    def _has_estimates(self) -> bool:
        """Chains that disagree still gave draws."""
        return bool(self.params.notna().any(axis=None))


def at_estimates(fit: Any) -> Any:
    """A posterior as a fit at its means. Any other result stays as it is."""
    return fit._at_means() if isinstance(fit, Posterior) else fit


def save_posterior(
    model: Dynamics, panel: Panel, kept: Values, options: Manifest, folder: Path, identity: Manifest | None = None
) -> None:
    arrays = {name: values.cpu().numpy() for name, values in kept.items()}
    regimes = [f"regime_{k + 1}" for k in range(arrays["regimes"].shape[-1])]
    by_draw = np.concatenate([arrays["params"], arrays["last"]], -1)
    by_row = np.dstack([arrays["variance"], arrays["volatility"], arrays["regimes"]])
    tables = {
        "status": pd.DataFrame({"status": status_names(kept.status)}),
        "draws": _long(by_draw, ["series", "chain", "draw"], [*model.space.names, "x", *regimes]),
        "smoothed": _long(by_row, ["series", "observation"], ["variance", "volatility", *regimes]),
    }
    if "paths" in kept:
        tables["paths"] = pd.DataFrame({"variance": arrays["paths"].ravel()})
    record = {"model": model_record(model.source), "options": options, "seed": options["seed"]}
    save_with_panel(folder, "posterior", identity or identity_of(model, panel, kept.params), record, panel, tables)


def _long(array: np.ndarray, axes: list[str], columns: list[str]) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(map(range, array.shape[:-1]), names=axes)
    return pd.DataFrame(array.reshape(-1, len(columns)), index, columns).reset_index()


def load_posterior(folder: Path, manifest: Manifest, model: Dynamics) -> tuple[Panel, Values]:
    table = functools.partial(saved_tables.read_table, folder, manifest)
    panel = saved_results.restored_panel(manifest["panel"], table)
    draws = table("draws")
    smoothed = table("smoothed")
    regimes = [name for name in draws.columns if name.startswith("regime_")]
    per_draw = (len(panel.series), manifest["options"]["chains"], manifest["options"]["draws"], -1)
    kept = Values(
        params=as_tensor(draws[model.space.names]).reshape(per_draw),
        last=as_tensor(draws[["x", *regimes]]).reshape(per_draw),
    )
    per_row = (len(panel.series), len(smoothed) // len(panel.series))
    kept.update({name: as_tensor(smoothed[name]).reshape(per_row) for name in ("variance", "volatility")})
    kept.update(
        regimes=as_tensor(smoothed[regimes]).reshape(*per_row, len(regimes)), status=status_codes(table("status"))
    )
    if "paths" in manifest["tables"]:
        kept["paths"] = as_tensor(table("paths")["variance"]).reshape(per_draw)
    return panel, kept
