"""The tables that a study makes from its fits, and a paper's findings, which are judged on its data."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchvol.api.comparing import likelihood_ratio
from torchvol.backtesting.result import Backtest
from torchvol.base.fit import Fit
from torchvol.cli.study import Finding
from torchvol.core import SeriesRecursion
from torchvol.data import label
from torchvol.errors import list_some
from torchvol.evaluation.losses import LOSSES
from torchvol.fitting.binding import bind
from torchvol.fitting.likelihood import Likelihood
from torchvol.models.stochastic.posterior import Posterior, at_estimates

_IN_SAMPLE = ("mse", "rmse", "mae")
_QUANTILES = {"5%": 0.05, "95%": 0.95}

_THE_REST = "others"


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its index as columns of text."""
    labels = table.index.to_frame(index=False).map(label)
    return pd.concat([labels, table.reset_index(drop=True)], axis=1)


def ratio_table(fits: Mapping[str, Fit], pairs: Sequence[Sequence[str]], **how: Any) -> pd.DataFrame | None:
    tests = {tuple(pair): likelihood_ratio(*(fits[name] for name in pair), **how) for pair in pairs}
    return flat(pd.concat(tests, names=["restricted", "full", "series"])) if tests else None


def interval_table(fit: Fit, draws: int, seed: int, progress: bool | None) -> pd.DataFrame:
    by_series = fit.bootstrap(draws, seed, progress=progress).params.groupby(level="series", sort=False)
    columns = {"estimate": fit.params, **{name: by_series.quantile(share) for name, share in _QUANTILES.items()}}
    table = pd.DataFrame(
        {name: values.to_numpy().ravel() for name, values in (columns | {"draws": by_series.count()}).items()}
    )
    return flat(
        table.set_axis(pd.MultiIndex.from_product([fit.params.index, fit.params], names=["series", "parameter"]))
    )


def losses_in_sample(fits: Mapping[str, Fit], periods: Mapping[str, Sequence[Any]]) -> pd.DataFrame:
    """The conditional variances against the squared residuals, averaged over the series, with each model's ranks."""
    rows = {}
    for period, bounds in periods.items():
        for name, fit in fits.items():
            span = slice(*(bound and str(bound) for bound in bounds))
            variance = fit.variance.loc[span]
            squares = fit.residuals.loc[span] ** 2
            if not (count := variance.count()).any():
                continue
            varies = variance.std() > 1e-12 * variance.mean()
            explained = squares.loc[:, varies].corrwith(variance.loc[:, varies]) ** 2
            losses = {key: LOSSES[key].of_mean(LOSSES[key].terms(variance, squares).mean()) for key in _IN_SAMPLE}
            losses["r2"] = 1 - (1 - explained) * (count - 1) / (count - 2)
            rows[period, name] = {key: values.mean() for key, values in losses.items()}
    if not rows:
        return pd.DataFrame()
    table = pd.DataFrame.from_dict(rows, "index").rename_axis(["period", "model"])
    return flat(table.join(table[["rmse", "mae"]].groupby(level="period").rank().add_suffix("_rank")))


def with_mean_of(source: Any, models: Mapping[str, Any], data: pd.DataFrame) -> dict[str, Any]:
    """The models with their means held at the source's least squares, so that all have the same residuals."""
    dynamics, panel = bind(source, data, "cpu")
    if data.shape[1] > 1 or not isinstance(dynamics.recursion, SeriesRecursion):
        raise ValueError("mean_from is for one series of returns or rates; choose one with --column")
    estimates = Likelihood.of(dynamics, panel.sample("auto")).summary.ols[0].tolist()
    values = dict(zip(dynamics.recursion.regression.names, estimates, strict=True))
    held = {}
    for name, model in models.items():
        terms = [term for term in model._dynamics.recursion.regression.names if term in model.param_names]
        held[name] = model.hold(**{term: values.get(term, 0.0) for term in terms})
    return held


def judged(
    findings: Sequence[Finding], results: Mapping[str, Any], ratios: pd.DataFrame | None, proxy: pd.DataFrame | None
) -> tuple[list[str], pd.DataFrame]:
    """A sentence for each finding, and rows of `finding, figure, of, paper, here`. Ours are averaged over the
    series.
    """
    sentences = []
    tables = []
    for number, finding in enumerate(findings, 1):
        here = _figures(finding, results, ratios, proxy)
        verdicts = [_holds(condition, here) for condition in finding.holds_if]
        verdict = "Does not hold here" if False in verdicts else "Can't be judged on these data"
        sentences.append(f"{number}. {finding.claim} ({finding.source}): {'Holds here' if all(verdicts) else verdict}.")
        named = [term for condition in finding.holds_if for term in _terms(condition) if term in here]
        names = list(dict.fromkeys([*finding.paper, *(here.index if _THE_REST in str(finding.holds_if) else named)]))
        labels = {"finding": f"{number}. {finding.source}", "figure": finding.figure, "of": names}
        figures = {"paper": pd.Series(finding.paper, dtype=float), "here": here}
        tables.append(pd.DataFrame(labels | {key: values.reindex(names).to_numpy() for key, values in figures.items()}))
    return sentences, pd.concat(tables, ignore_index=True)


def _figures(
    finding: Finding, results: Mapping[str, Any], ratios: pd.DataFrame | None, proxy: pd.DataFrame | None
) -> pd.Series:
    """By model, or by "restricted against full". It is empty if that part did not run."""
    table = None
    if finding.of == "likelihood_ratios" and ratios is not None:
        table = ratios.set_index(ratios["restricted"] + " against " + ratios["full"]).select_dtypes("number")
    elif finding.of == "fit":
        fits = {name: at_estimates(result) for name, result in results.items() if isinstance(result, Fit | Posterior)}
        table = pd.concat({name: _of_a_fit(fit) for name, fit in fits.items()}) if fits else None
    elif isinstance(backtest := results.get(finding.of), Backtest):
        table = backtest.evaluate(proxy, horizon=finding.horizon)
        if finding.figure not in table:
            table = backtest._fits_with_persistence().set_index("model").select_dtypes("number")
            table["largest_alpha+beta"] = table.filter(like="alpha+beta").max(axis=1)
    if table is None:
        return pd.Series(dtype=float)
    if finding.figure not in table:
        raise ValueError(f"a finding asks for {finding.figure!r}, and {finding.of} has {list_some(table.columns, 30)}")
    return table[finding.figure].groupby(level=0, sort=False).mean().dropna()


def _of_a_fit(fit: Fit) -> pd.DataFrame:
    table = fit.params.join([fit.model._persistences(fit.params), fit.loglik, fit.aic, fit.bic])
    table["largest_alpha+beta"] = table.filter(like="alpha+beta").max(axis=1)
    table["least_staying"] = 1 - table.filter(regex=r"^p_(12|21)$").max(axis=1)
    return table.where(fit.converged, np.nan, axis=0)


def _terms(condition: str) -> list[str]:
    return [term.strip() for term in condition.split("<")]


def _holds(condition: str, figures: pd.Series) -> bool | None:
    """Whether a chain such as "0 < egarch < others" holds, or None if a figure is missing."""
    terms = _terms(condition)
    values = []
    for term in terms:
        if term == _THE_REST:
            values.append(figures.drop(terms, errors="ignore").to_numpy())
        else:
            values.append(np.array([figures.get(term, pd.to_numeric(term, errors="coerce"))]))
    if any(not len(side) or np.isnan(side).any() for side in values):
        return None
    return all(lower.max() < upper.min() for lower, upper in itertools.pairwise(values))
