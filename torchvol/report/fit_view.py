"""The figures and report sections of a fit, and of the data themselves."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchvol.data import Data, label
from torchvol.data.frames import unstacked
from torchvol.data.wording import and_list, plural
from torchvol.errors import list_some
from torchvol.evaluation.descriptive import autocovariances, describe
from torchvol.report import fit_figures
from torchvol.report.content import Context, Page, Section, cell
from torchvol.report.drawing import DATA, MODEL, Draw, timeline
from torchvol.report.fit_figures import draw_by_lag
from torchvol.report.view import View

_KINDS = {"robust": "Robust", "hessian": "Hessian", "opg": "Outer-product"}
# A BIC lower by this much is strong evidence, on Kass and Raftery's scale.
_STRONG_BIC = 6
# In standard deviations. News of earnings seldom reaches it, and a bad tick or an unadjusted split often does.
_HUGE_RESIDUAL = 15

_MOMENTS = ["nobs", "mean", "mean_error", "mean_t", "variance", "variance_error", "skewness", "skewness_error"]


class FitView(View):
    position = 2
    title = "Fitted models"

    def series_figures(self) -> dict[str, Draw]:
        return {"volatility": fit_figures.volatility, "residuals": fit_figures.residuals}

    def further_figures(self) -> dict[str, Draw]:
        if self.result.model.takes == "yields":
            return {}
        return {"news_impact": fit_figures.news_impact, "data": distribution}

    def overall_figures(self) -> dict[str, Draw]:
        return {"overview": fit_figures.volatilities}

    def exported_tables(self) -> dict[str, pd.DataFrame]:
        errors = self.result._std_errors("robust")[0]
        return {"params": self.result.params.rename_axis("series"), "std errors": errors.rename_axis("series")}

    def faults_of_series(self, proxy: Data) -> dict[str, pd.Series]:
        fit = self.result
        return {
            "No good fit": (fit.status + ". " + fit.reasons)[~fit.converged],
            "A huge residual": self._huge_residuals(),
            "An estimate on a bound": fit.reasons[fit.status == "boundary"],
        }

    def _huge_residuals(self) -> pd.Series:
        if self.result.model.takes == "yields":
            return pd.Series(dtype=object)
        sizes = self.result.standardized_residuals.loc[:, self.result.converged].abs()
        largest = sizes.max().sort_values(ascending=False, kind="stable")
        huge = largest[largest > _HUGE_RESIDUAL]
        sentences = [
            f"A residual of {size:.1f} standard deviations at {label(sizes[name].idxmax())}. Check that it is real."
            for name, size in huge.items()
        ]
        return pd.Series(sentences, huge.index, dtype=object)

    @classmethod
    def add_all(cls, page: Page, views: Mapping[str, Self], context: Context) -> None:
        if context.comparison is not None and len(views) > 1:
            _add_comparison(page, context.comparison, context.ratios)
            fits = {name: view.result for name, view in views.items() if view.result.model.takes != "yields"}
            for series in next(iter(views.values())).drawable_series()[:1] if fits else ():
                page.sections[-1].picture(label(series), fit_figures.rivals, fits, series)
        for name, view in views.items():
            if len(views) == 1:
                page.findings += view._findings(name)
            page.warnings += [f"{name}: {note}." for note in view.result._notes()]
            view.add_to(page, name, context)
        next(iter(views.values()))._add_data(page, context)

    def add_to(self, page: Page, name: str, context: Context) -> None:
        fit = self.result
        section = page.section(f"Fit: {name}", f"{fit.model!r} on {plural(len(fit.params), 'series')}.")
        chosen = self.add_overview(page, section, context)
        self._add_estimates(section, context.errors)
        self._add_checks(section)
        self._add_pictures(section, chosen)

    def _findings(self, name: str) -> list[str]:
        fit = self.result
        findings = [f"{name} converged on {fit.converged.sum():,} of {plural(len(fit.converged), 'series')}."]
        if bounded := [label(series) for series in fit.status.index[fit.status == "boundary"]]:
            findings.append(f"An estimate lies on a bound for {list_some(bounded)}.")
        return findings + self._findings_of_residuals()

    def _findings_of_residuals(self) -> list[str]:
        p_values = self.result.diagnostics(15).get("ljung_box_squares_15_p", pd.Series()).dropna()
        if p_values.empty:
            return []
        left = f"is left unexplained in {(p_values < 0.05).sum():,} of {plural(len(p_values), 'series')}"
        return [f"Volatility clustering {left} (Ljung-Box on squared residuals, 15 lags, 5% level)."]

    def _add_estimates(self, section: Section, kind: str) -> None:
        fit = self.result
        errors, reasons = fit._std_errors(kind)
        in_brackets = errors.map(lambda error: f" ({error:.3g})" if pd.notna(error) else "")
        shown = fit.params.map(cell).astype(str) + in_brackets.astype(str)
        table = pd.concat([fit.status, shown, fit.loglik, fit.bic], axis=1).rename_axis("series")
        if len(table) == 1 and shown.shape[1] > 6:
            table = table.T.set_axis(["value"], axis=1).rename_axis("parameter")
        note = " ".join(
            [f"{_KINDS[kind]} standard errors in brackets.", *(f"There is {reason}." for reason in reasons)]
        )
        section.table("Estimates", note, table)
        why = pd.concat([fit.status, fit.reasons], axis=1)[fit.status != "converged"].rename_axis("series")
        section.table("Bounds and failures", "", why, folded=bool(fit.converged.all()))

    def _add_checks(self, section: Section) -> None:
        """The tables that follow the estimates."""
        wanted = r"^(skewness|kurtosis|ljung_box_squares_\d+(_p)?|ljung_box_15_p|sign_bias_p|density_p)$"
        checks = self.result.diagnostics().filter(regex=wanted).rename_axis("series")
        note = "Of the standardized residuals. A small p-value marks what the model misses."
        section.table("Residual checks", note, checks, folded=True)

    def _add_pictures(self, section: Section, chosen: list[object]) -> None:
        add_series_pictures(section, self, chosen)

    def _add_data(self, page: Page, context: Context) -> None:
        add_data(page, self.result, context)


def add_series_pictures(section: Section, view: View, chosen: list[object]) -> None:
    """Every figure of each of these series. One that has no estimates shows its data."""
    result = view.result
    drawable = view.drawable_series()
    for series in chosen:
        if series in drawable:
            for draw in view.series_figures().values():
                section.picture(label(series), draw, result, series)
        elif result._panel.lengths[result.params.index.get_loc(series)] > 1:
            section.picture(label(series), fit_figures.unfitted, result, series)


def _add_comparison(page: Page, comparison: pd.DataFrame, ratios: pd.DataFrame | None) -> None:
    ranked = unstacked(comparison["bic"].where(comparison["bic_rank"].notna()), "model").dropna()
    if len(ranked) == 1:
        bics = ranked.iloc[0].sort_values()
        lead = bics.iloc[1] - bics.iloc[0]
        strength = "strong evidence" if lead > _STRONG_BIC else "not decisive"
        page.findings.append(
            f"In sample, {bics.index[0]} has the best BIC, {lead:,.1f} below {bics.index[1]}: {strength}."
        )
    elif len(ranked):
        wins = ranked.idxmin(axis=1).value_counts()
        others = and_list([f"{model} on {count:,}" for model, count in wins.iloc[1:].items()] or ["no other on any"])
        page.findings.append(
            f"In sample, {wins.index[0]} has the best BIC on {wins.iloc[0]:,} of {len(ranked):,} series; {others}."
        )
    section = page.section("In-sample comparison")
    note = "Lower is better for AIC and BIC. log_odds is against the first model; r2, rmse and mae judge the variance."
    section.table("Information criteria", note, comparison)
    if ratios is not None:
        section.table(
            "Likelihood-ratio tests",
            "The p-values are those of a parametric bootstrap."
            if "draws" in ratios
            else "Between numbers of regimes the statistic is not χ², so a p-value needs a bootstrap.",
            ratios,
        )


_MOMENTS += ["skewness_z", "kurtosis", "kurtosis_error", "kurtosis_z", "anderson_darling"]
_TESTS = ("ljung_box", "ljung_box_robust", "ljung_box_squares", "arch_lm")
_LAGS = 40
# With more series, the table of a rate's four forms and the figures would drown the page.
_MOST_IN_DETAIL = 3


def _data_of(fit: Any) -> pd.DataFrame:
    return fit._panel.frame(fit._panel.rows.y)


def _moves_of(fit: Any) -> pd.DataFrame:
    data = _data_of(fit)
    return data.ffill().diff().where(data.notna()) if fit.model.takes == "rates" else data


def add_data(page: Page, fit: Any, context: Context) -> None:
    moves = _moves_of(fit)
    columns = [*_MOMENTS, *(f"{test}_{lag}" for test in _TESTS for lag in context.lags)]
    section = page.section("The data")
    note = (
        "Of returns, or of changes in the rate. At 5%, a t or z rejects beyond ±1.96, and Anderson-Darling above 0.75."
    )
    section.table(
        "Moments and tests", note, describe(moves, context.lags).reindex(columns=columns).rename_axis("series")
    )
    if moves.shape[1] > _MOST_IN_DETAIL:
        return
    for series in moves.columns[(moves.count() > 2 * _LAGS) & (moves.std() > 0)]:
        if fit.model.takes == "rates":
            note = "adf is the augmented Dickey-Fuller statistic, which rejects a unit root at 5% below -2.86."
            forms = _forms_of_a_rate(_data_of(fit)[series].dropna(), context)
            section.table(f"{label(series)}: the rate and its changes", note, forms.reindex(columns=[*columns, "adf"]))
            section.picture(label(series), level, fit, series)
        section.picture(label(series), distribution, fit, series)


def _forms_of_a_rate(rate: pd.Series, context: Context) -> pd.DataFrame:
    from arch.unitroot import ADF  # It takes seconds to import.

    square = rate.diff() ** 2
    forms = {"r": rate, "Δr": rate.diff(), "(Δr)²": square, "ln (Δr)²": np.log(square.where(square > 0))}
    table = describe(pd.DataFrame(forms), context.lags)
    return table.assign(adf=pd.Series({"r": ADF(rate.to_numpy(), method="bic").stat}))


def level(figure: Figure, fit: Any, series: object) -> None:
    """The rate itself."""
    rate = _data_of(fit)[series].dropna()
    figure.set_size_inches(9, 2.4)
    figure.subplots().plot(timeline(rate.index), rate, color=MODEL, linewidth=0.8)


def distribution(figure: Figure, fit: Any, series: object) -> None:
    """The returns or changes against the normal, and their autocorrelations within ±2/√T."""
    values = _moves_of(fit)[series].dropna().to_numpy()
    figure.set_size_inches(9, 2.4)
    histogram, *correlations = figure.subplots(1, 4)
    edges = histogram.hist(values, 60, density=True, color=DATA, histtype="stepfilled")[1]
    grid = np.linspace(edges[0], edges[-1], 200)
    z = (grid - values.mean()) / values.std()
    histogram.plot(grid, np.exp(-(z**2) / 2) / values.std() / np.sqrt(2 * np.pi), color=MODEL, linewidth=1)
    histogram.set_title("density")
    lags = min(_LAGS, len(values) - 1)
    band = 2 / np.sqrt(len(values))
    for axes, (name, form) in zip(
        correlations, {"r": values, "r²": values**2, "|r|": abs(values)}.items(), strict=True
    ):
        axes.axhspan(-band, band, color=DATA, alpha=0.3, linewidth=0)
        draw_by_lag(axes, autocovariances(form, lags) / (form.var() or 1))
        axes.set(xlabel="lag", title=f"autocorrelation of {name}")
