"""The parts of a report about fits and posteriors."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from torchvol.data import label
from torchvol.errors import list_some
from torchvol.evaluation.descriptive import describe
from torchvol.report import figures, fit_figures
from torchvol.report.content import Context, Page, Section, add_overview, and_list, cell, plural

_DESCRIBED = ["nobs", "mean", "variance", "skewness", "skewness_p", "kurtosis", "kurtosis_p", "anderson_darling"]
_TESTED = ["ljung_box_15", "ljung_box_robust_15", "ljung_box_squares_15", "arch_lm_15"]
# A BIC lower by this much is strong evidence, on Kass and Raftery's scale.
_STRONG_BIC = 6


def add_fits(page: Page, fits: Mapping[str, Any], context: Context, results_on_page: int) -> None:
    if context.comparison is not None and len(fits) > 1:
        _add_comparison(page, context.comparison, context.ratios)
    for name, fit in fits.items():
        if len(fits) == 1:
            page.findings += _fit_findings(name, fit)
        page.warnings += [f"{name}: {note}." for note in fit._notes()]
        add_fit(page, name, fit, context, results_on_page)
    first = next(iter(fits.values()))
    if first.model.takes != "yields":
        data = first._panel.frame(first._panel.rows.y)
        data = data.ffill().diff().where(data.notna()) if first.model.takes == "rates" else data
        note = "Of returns, or of changes in the rate. At 5%, Anderson-Darling rejects above 0.75, the rest above 25."
        page.section("The data").table(
            "Moments and tests", note, describe(data, 15).reindex(columns=_DESCRIBED + _TESTED).rename_axis("series")
        )


def add_fit(page: Page, name: str, fit: Any, context: Context, results_on_page: int) -> None:
    section = page.section(f"Fit: {name}", f"{fit.model!r} on {plural(len(fit.params), 'series')}.")
    chosen = add_overview(section, fit, context, results_on_page)
    _add_estimates(section, fit)
    _add_pictures(section, fit, chosen)


def _fit_findings(title: str, fit: Any) -> list[str]:
    findings = [f"{title} converged on {fit.converged.sum():,} of {plural(len(fit.converged), 'series')}."]
    if fit.model.takes == "yields" and fit.converged.any():
        typical = fit.errors_by_maturity()["rmse"].mean() / fit._curves.grid.per_unit * 1e4
        findings.append(f"Its fitted yields are off by {typical:.3g} basis points (RMSE, averaged over maturities).")
    if bounded := [label(name) for name in fit.status.index[fit.status == "boundary"]]:
        findings.append(f"An estimate lies on a bound for {list_some(bounded)}.")
    chances = fit.diagnostics(15).get("ljung_box_squares_15_p", pd.Series()).dropna()
    if len(chances) and fit.model.takes != "yields":
        left = f"is left unexplained in {(chances < 0.05).sum():,} of {plural(len(chances), 'series')}"
        findings.append(f"Volatility clustering {left} (Ljung-Box on squared residuals, 15 lags, 5% level).")
    return findings


def _add_comparison(page: Page, comparison: pd.DataFrame, ratios: pd.DataFrame | None) -> None:
    ranked = comparison["bic"].where(comparison["bic_rank"].notna()).unstack("model", sort=False).dropna()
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
            "There is no p-value between different numbers of regimes: that statistic is not χ².",
            ratios,
        )


def _add_estimates(section: Section, fit: Any) -> None:
    errors, reasons = fit._std_errors("robust")
    shown = fit.params.map(cell).astype(str) + errors.map(lambda e: f" ({e:.3g})" if pd.notna(e) else "").astype(str)
    table = pd.concat([fit.status, shown, fit.loglik, fit.bic], axis=1).rename_axis("series")
    note = " ".join(["Robust standard errors in brackets.", *(f"There is {reason}." for reason in reasons)])
    section.table(
        "Estimates", note, table.T.set_axis(["value"], axis=1) if len(table) == 1 and shown.shape[1] > 6 else table
    )
    why = pd.concat([fit.status, fit.reasons], axis=1)[fit.status != "converged"].rename_axis("series")
    section.table("Bounds and failures", "", why, folded=bool(fit.converged.all()))
    if getattr(fit.model, "regimes", 1) > 1:
        chain = pd.concat(
            [fit.durations.add_prefix("duration "), fit.stationary_probabilities.add_prefix("share ")], axis=1
        )
        section.table(
            "Regimes", "Expected periods in each regime, and its long-run share of time.", chain.rename_axis("series")
        )
    if fit.model.takes == "yields":
        section.table(
            "Errors by maturity", f"Observed less fitted yields, in {fit.model.units} units.", fit.errors_by_maturity()
        )
        if hasattr(fit, "feller"):
            section.table(
                "Feller condition",
                "Whether each factor stays above zero.",
                fit.feller.add_prefix("factor ").rename_axis("panel"),
            )
    else:
        checks = fit.diagnostics().filter(regex=r"^(skewness|kurtosis|ljung_box_squares_\d+(_p)?|ljung_box_15_p)$")
        section.table(
            "Residual checks",
            "Of the standardized residuals. A small p-value marks what the model misses.",
            checks.rename_axis("series"),
            folded=True,
        )


def _add_pictures(section: Section, result: Any, chosen: list[object]) -> None:
    drawable = figures.drawable_series(result)
    of_yields = result.model.takes == "yields"
    for series in chosen:
        subject = "The panel" if of_yields and len(result.params) == 1 else label(series)
        if series in drawable:
            for draw in figures.of_one_series(result).values():
                section.picture(subject, draw, result, series)
        elif not of_yields and result._panel.lengths[result.params.index.get_loc(series)] > 1:
            section.picture(subject, fit_figures.unfitted, result, series)


def add_posterior(page: Page, name: str, posterior: Any, context: Context, results_on_page: int) -> None:
    agreeing = int(posterior.converged.sum())
    total = len(posterior.converged)
    finding = f"The chains of {name} agree for {agreeing:,} of {plural(total, 'series')}."
    if total == 1:
        finding = f"The chains of {name} {'agree' if agreeing else 'do not agree'}."
    if posterior.half_life.notna().any():
        subject = "Typically, a shock" if total > 1 else "A shock"
        typical = f"{subject} to volatility halves in {posterior.half_life.median():.3g} periods"
        finding += f" {typical}; the smallest effective sample size is {posterior.ess.min(axis=None):,.0f}."
    page.findings.append(finding)
    page.warnings += [f"{name}: {trouble}." for trouble in [posterior._trouble()] if trouble]
    section = page.section(f"Posterior: {name}", f"{repr(posterior)[1:-1]}, from the seed {posterior.seed}.")
    chosen = add_overview(section, posterior, context, results_on_page)
    section.table(
        "Parameters",
        "mc_error is the batch-means error of the mean. R-hat above 1.05 means the chains disagree.",
        posterior.diagnostics(),
    )
    section.table("Correlations", "Between the parameters' draws.", posterior.correlations, folded=True)
    section.table(
        "Half-life",
        "Periods in which a shock to the log variance halves.",
        posterior.half_life.to_frame().rename_axis("series"),
        folded=True,
    )
    _add_pictures(section, posterior, chosen)
