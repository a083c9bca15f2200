"""A paper's findings, set beside a study's figures and judged on its data."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchvol.backtesting.result import Backtest
from torchvol.base.fit import Fit
from torchvol.cli.study import Finding
from torchvol.errors import list_some
from torchvol.models.stochastic.posterior import Posterior, at_estimates

_THE_REST = "others"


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
        tables.append(pd.DataFrame(labels | {key: its.reindex(names).to_numpy() for key, its in figures.items()}))
    return sentences, pd.concat(tables, ignore_index=True)


def _figures(
    finding: Finding, results: Mapping[str, Any], ratios: pd.DataFrame | None, proxy: pd.DataFrame | None
) -> pd.Series:
    """By model, or by "restricted against full". It is empty if that part did not run."""
    table = None
    if finding.of == "likelihood_ratios" and ratios is not None:
        table = ratios.set_index(ratios["restricted"] + " against " + ratios["full"]).select_dtypes("number")
    elif finding.of == "fit":
        fits = {name: at_estimates(its) for name, its in results.items() if isinstance(its, Fit | Posterior)}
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
    """Of a chain such as "0 < egarch < others". None if a figure is missing."""
    terms = _terms(condition)
    values = []
    for term in terms:
        if term == _THE_REST:
            values.append(figures.drop(terms, errors="ignore").to_numpy())
        else:
            values.append(np.array([figures.get(term, pd.to_numeric(term, errors="coerce"))]))
    if any(not len(its) or np.isnan(its).any() for its in values):
        return None
    return all(lower.max() < upper.min() for lower, upper in itertools.pairwise(values))
