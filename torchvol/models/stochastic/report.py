"""The figures and report sections of a posterior."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchvol.data import Data
from torchvol.data.wording import plural
from torchvol.models.regimes.report import draw_probabilities
from torchvol.models.stochastic.mcmc_diagnostics import autocovariance
from torchvol.report.content import Context, Page
from torchvol.report.drawing import MODEL, Draw
from torchvol.report.fit_figures import LAGS, draw_band, draw_by_lag, draw_volatilities
from torchvol.report.fit_view import add_series_pictures
from torchvol.report.view import View


class PosteriorView(View):
    position = 3
    title = "Posterior"

    def series_figures(self) -> dict[str, Draw]:
        figures: dict[str, Draw] = {"traces": traces, "volatility": smoothed_volatility}
        if self.result.model.regimes > 1:
            figures["regimes"] = regimes
        return figures

    def overall_figures(self) -> dict[str, Draw]:
        return {"overview": volatilities}

    def faults_of_series(self, proxy: Data) -> dict[str, pd.Series]:
        status = self.result.status
        worst = self.result.rhat.max(axis=1).sort_values(ascending=False, kind="stable")
        unmixed = worst[(status[worst.index] == "max_iterations") & worst.notna()]
        return {
            "Not sampled": status[worst.index[worst.isna()]],
            "Chains that disagree": unmixed.map(
                "The chains disagree, with an R-hat of {:.3f}. Run more sweeps.".format
            ),
        }

    def add_to(self, page: Page, name: str, context: Context) -> None:
        posterior = self.result
        page.findings.append(self._finding(name))
        for trouble in posterior._notes():
            page.warnings.append(f"{name}: {trouble}.")
        section = page.section(f"Posterior: {name}", f"{repr(posterior)[1:-1]}, from the seed {posterior.seed}.")
        chosen = self.add_overview(page, section, context)
        note = "mc_error is the batch-means error of the mean. R-hat above 1.05 means the chains disagree."
        section.table("Parameters", note, posterior.diagnostics())
        section.table("Correlations", "Between the parameters' draws.", posterior.correlations, folded=True)
        half_lives = posterior.half_life.to_frame().rename_axis("series")
        section.table(
            "Half-life",
            f"The {posterior._period}s in which a shock to the log variance halves.",
            half_lives,
            folded=True,
        )
        add_series_pictures(section, self, chosen)

    def _finding(self, name: str) -> str:
        posterior = self.result
        agreeing = int(posterior.converged.sum())
        total = len(posterior.converged)
        finding = f"The chains of {name} agree for {agreeing:,} of {plural(total, 'series')}."
        if total == 1:
            finding = f"The chains of {name} {'agree' if agreeing else 'do not agree'}."
        if posterior.half_life.notna().any():
            subject = "Typically, a shock" if total > 1 else "A shock"
            typical = f"{subject} to volatility halves in {posterior.half_life.median():.3g} periods"
            finding += f" {typical}; the smallest effective sample size is {posterior.ess.min(axis=None):,.0f}."
        return finding


def regimes(figure: Figure, posterior: Any, series: object) -> None:
    """The probability of each regime above the first."""
    draw_probabilities(figure, posterior, series, {"smoothed": posterior.probabilities()})


def volatilities(figure: Figure, posterior: Any, series: object = None) -> None:
    """Each series' volatility as a multiple of its own median, the most volatile on top. Grey has no estimate."""
    draw_volatilities(figure, np.sqrt(posterior.smoothed_variance))


def smoothed_volatility(figure: Figure, posterior: Any, series: object) -> None:
    """The data within two smoothed standard deviations."""
    spread = posterior.smoothed_volatility[series].dropna()
    data = posterior._panel.frame(posterior._panel.rows.y)[series].dropna()
    observed = (data.diff() if posterior.model.takes == "rates" else data).iloc[-len(spread) :]
    draw_band(figure, observed, spread, ("observation", "± 2 sd, given all the data"))


def _draw_density(axes: Any, draws: np.ndarray) -> None:
    """A Gaussian kernel with Silverman's bandwidth."""
    low, first_quartile, third_quartile, high = np.quantile(draws, [0.002, 0.25, 0.75, 0.998])
    axes.set_yticks([])
    if (bandwidth := 0.9 * (third_quartile - first_quartile) / 1.34 * len(draws) ** -0.2) > 0:
        grid = np.linspace(low, high, 120)
        some = draws[:: max(1, len(draws) // 5000)]
        axes.fill_between(grid, np.exp(-(((grid[:, None] - some) / bandwidth) ** 2) / 2).mean(1), color=MODEL)


def traces(figure: Figure, posterior: Any, series: object) -> None:
    """Each parameter's chains, density and autocorrelation."""
    draws = dict(posterior.draws(series))
    if "phi" in draws:
        draws["half-life"] = np.log(0.5) / np.log(np.abs(draws["phi"]).clip(1e-9, 1 - 1e-9))
    figure.set_size_inches(9, 0.5 + 1.2 * len(draws))
    grid = figure.subplots(len(draws), 3, squeeze=False, width_ratios=(2, 1, 1))
    for (name, chains), (trace, density, memory) in zip(draws.items(), grid, strict=True):
        every = max(1, chains.shape[1] // 1500)
        trace.plot(np.arange(chains.shape[1])[::every], chains[:8, ::every].T, linewidth=0.4, alpha=0.8)
        trace.set_ylabel(name)
        _draw_density(density, chains.ravel())
        covariances = autocovariance(chains).mean(0)[: LAGS + 1]
        draw_by_lag(memory, covariances[1:] / (covariances[0] or 1))
        memory.set_ylim(-0.2, 1)
    for axes, title in zip(grid[0], ("draws, one colour for each chain", "density", "autocorrelation"), strict=True):
        axes.set_title(title)
