"""`table`: several models' estimates side by side, as a paper prints them."""

import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

import pandas as pd

from torchvol.api.comparing import AnyFit, are_of_different_data, portfolio_statistics, warn_of_updates
from torchvol.base.fit import Fit
from torchvol.choices import Errors
from torchvol.data import label
from torchvol.errors import EstimationWarning, check_choice, check_count, list_some, warn
from torchvol.models.dcc.fit import PortfolioFit
from torchvol.models.stochastic.posterior import Posterior, at_estimates

_STATISTICS = {"loglik": "log-likelihood", "aic": "AIC", "bic": "BIC", "nobs": "rows"}
_POSTERIOR = "posterior s.d."
_ERROR_ROW = re.compile(rf"(.*) \(((?:{'|'.join(get_args(Errors))}) s\.e\.|{re.escape(_POSTERIOR)})\)")
_MEANINGS = {
    "robust s.e.": "robust standard errors",
    "hessian s.e.": "standard errors from the Hessian",
    "opg s.e.": "outer-product standard errors",
    _POSTERIOR: "posterior standard deviations",
}
_GREEK = "alpha beta gamma delta theta kappa lambda mu nu xi rho sigma tau phi omega eta".split()  # noqa: SIM905
_ESCAPES = {sign: f"\\{sign}" for sign in "&%$#_{}"}
_ESCAPES |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_ESCAPES |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}


class PaperTable(pd.DataFrame):
    """A DataFrame of numbers whose `to_latex` needs only the booktabs package."""

    @property
    def _constructor(self) -> type["PaperTable"]:
        return PaperTable

    def to_latex(
        self,
        buf: str | os.PathLike[str] | None = None,
        *,
        digits: int = 3,
        caption: str | None = None,
        label: str | None = None,
    ) -> str | None:
        """The table as text, or written to the file `buf`. Errors stand in brackets under their estimates."""
        check_count("digits", digits, 1, 12)
        lines = [_line("", list(map(_escaped, self.columns))), r"\midrule"]
        kinds = dict[str, None]()
        for name, values in self.iterrows():
            if name in _STATISTICS.values():
                lines += [r"\midrule"] if name == _STATISTICS["loglik"] else []
                lines.append(
                    _line(name[0].upper() + name[1:], [_number(x, 0 if name == "rows" else 1) for x in values])
                )
            elif found := _ERROR_ROW.fullmatch(str(name)):
                kinds[_MEANINGS[found[2]]] = None
            else:
                errors = self[[bool((its := _ERROR_ROW.fullmatch(str(row))) and its[1] == name) for row in self.index]]
                lines.append(_line(_symbol(str(name), self.index), [_number(x, _decimals(x, digits)) for x in values]))
                if errors.notna().any(axis=None):
                    cells = [_number(x, _decimals(x, digits)) for x in errors.max()]
                    lines.append(_line("", [f"({cell})" if cell else "" for cell in cells]))
        note = [rf"\multicolumn{{{self.shape[1] + 1}}}{{l}}{{\footnotesize In brackets: {' or '.join(kinds)}.}} \\"]
        lines = [rf"\begin{{tabular}}{{l{'c' * self.shape[1]}}}", r"\toprule", *lines, r"\bottomrule"]
        lines += [*(note if kinds else []), r"\end{tabular}"]
        if caption or label:
            # A caption is LaTeX, but these signs can't stand bare in one.
            caption = caption and re.sub(r"(?<!\\)[%&#]", r"\\\g<0>", caption)
            heading = [rf"\{command}{{{text}}}" for command, text in (("caption", caption), ("label", label)) if text]
            lines = [r"\begin{table}", r"\centering", *heading, *lines, r"\end{table}"]
        text = "\n".join(lines) + "\n"
        if buf is None:
            return text
        Path(buf).write_text(text, "utf-8")
        return None


def _line(first: str, cells: list[str]) -> str:
    return " & ".join([first, *cells]) + r" \\"


def _escaped(name: object) -> str:
    return "".join(_ESCAPES.get(character, character) for character in label(name))


def _symbol(name: str, names: pd.Index) -> str:
    # It is a variance, unless it is the second of several sigmas.
    if name == "sigma2" and "sigma1" not in names:
        return r"$\sigma^2$"
    found = re.fullmatch(r"([a-z]+?)_?(\d+|star)?", name)
    if not found or (found[1] not in _GREEK and len(found[1]) > 1):
        return _escaped(name)
    letter = f"\\{found[1]}" if found[1] in _GREEK else found[1]
    return f"${letter}{'^*' if found[2] == 'star' else f'_{{{found[2]}}}' if found[2] else ''}$"


def _decimals(value: float, digits: int) -> int:
    """Enough for a small number to show two figures."""
    return (
        digits
        if not value or not math.isfinite(value)
        else min(10, max(digits, 1 - math.floor(math.log10(abs(value)))))
    )


def _number(value: float, decimals: int) -> str:
    return f"${value:.{decimals}f}$" if math.isfinite(value) else ""


def table(fits: Mapping[str, AnyFit], series: object = None, errors: Errors = "robust") -> PaperTable:
    """A column for each model: its estimates and their errors, and then the log-likelihood, AIC, BIC and rows.

    Args:
        fits: A dict by name of fits, posteriors or portfolio fits. A posterior gives its means and standard deviations.
        series: Which series, if they have several. With one, a portfolio fit gives that margin before its own.
        errors: The kind of standard errors, as in `Fit.std_errors`.

    Returns:
        A DataFrame of numbers in the data's units. Its `to_latex(buf, digits=3, caption=, label=)` is fit for a paper.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, "KO"])
        >>> tv.table({"GARCH": tv.GARCH().fit(returns), "GJR": tv.GJR().fit(returns)}).iloc[4:8].round(2)
                             GARCH   GJR
        alpha                 0.07  0.03
        alpha (robust s.e.)   0.03  0.02
        beta                  0.87  0.87
        beta (robust s.e.)    0.06  0.07
    """
    check_choice("errors", errors, get_args(Errors))
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, AnyFit) for fit in fits.values()):
        raise TypeError("fits must be a dict by name of fits, posteriors or portfolio fits")
    columns = {name: _column(name, fit, series, errors) for name, fit in fits.items()}
    underlying = {
        name: fit.margins if isinstance(fit, PortfolioFit) else at_estimates(fit) for name, fit in fits.items()
    }
    warn_of_updates(underlying)
    if are_of_different_data(underlying):
        warn(
            "these likelihoods are of different data, such as returns and realized variances, so the rows of "
            "log-likelihood, AIC and BIC can't be compared. tv.compare sets their parts for the returns side by side",
            EstimationWarning,
        )
    names = dict.fromkeys(row for column in columns.values() for row in column if not _ERROR_ROW.fullmatch(row))
    rows = [
        row
        for name in names
        if name not in _STATISTICS.values()
        for row in (name, f"{name} ({errors} s.e.)", f"{name} ({_POSTERIOR})")
        if any(row in column for column in columns.values())
    ]
    return PaperTable(pd.DataFrame(columns, dtype=float).reindex([*rows, *_STATISTICS.values()]))


def _column(name: str, fit: Any, series: object, kind: Errors) -> dict[str, float]:
    if isinstance(fit, PortfolioFit):
        column = {} if series is None else _column(name, fit.margins, series, kind)
        own = fit.params.rename(lambda key: f"joint {key}" if key in column else key)
        column |= _with_errors(own, fit.std_errors(kind).set_axis(own.index), f"{kind} s.e.")
        statistics = portfolio_statistics(fit)
        return column | {title: statistics[key] for key, title in _STATISTICS.items()}
    known = fit.params.index
    if (series is None and len(known) > 1) or (series is not None and series not in known):
        raise ValueError(f"series must be one of those of {name}, which are {list_some(known)}; not {series!r}")
    at = 0 if series is None else known.get_loc(series)
    at_means: Fit = at_estimates(fit)
    if not at_means.converged.iloc[at]:
        raise ValueError(f"{name} has no estimates for {label(known[at])}. {at_means.reasons.iloc[at]}")
    if isinstance(fit, Posterior):
        column = _with_errors(fit.params.iloc[at], fit.sd.iloc[at], _POSTERIOR)
    else:
        column = _with_errors(fit.params.iloc[at], fit._std_errors(kind)[0].iloc[at], f"{kind} s.e.")
    return column | {title: getattr(at_means, key).iloc[at] for key, title in _STATISTICS.items()}


def _with_errors(estimates: pd.Series, errors: pd.Series, kind: str) -> dict[str, float]:
    return estimates.to_dict() | {f"{name} ({kind})": error for name, error in errors.items()}
