"""Results as text, and as HTML for notebooks."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from torchvol.data import label

_MOST_ROWS = 200


class Summary(str):
    """Lines and tables. It is a string that shows as itself at a prompt, and as HTML in a notebook."""

    _parts: Sequence[str | pd.DataFrame] = ()

    @classmethod
    def of(cls, *parts: str | pd.DataFrame, digits: int = 6, most_rows: int = _MOST_ROWS) -> "Summary":
        style: dict[str, Any] = {"float_format": f"{{:.{digits}g}}".format, "na_rep": "-", "max_rows": most_rows}
        summary = cls("\n".join(part if isinstance(part, str) else part.to_string(**style) for part in parts))
        vars(summary).update(_parts=parts, _style=style)
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        style = vars(self).get("_style", {})
        shown = (
            f"<p>{html.escape(part)}</p>" if isinstance(part, str) else part.to_html(**style) for part in self._parts
        )
        return f"<div>{''.join(shown)}</div>"


def summarize_fit(
    title: str,
    params: pd.DataFrame,
    errors: pd.DataFrame,
    statistics: pd.DataFrame,
    kind: str,
    notes: list[str],
    period: str,
) -> Summary:
    """One series gets a row for each parameter; several get a row each."""
    notes = [f"Note: {note}." for note in notes]
    totals = statistics.iloc[:, :5].round(3)
    if len(params) > 1:
        heading = f"{title} on {len(params)} series, with {kind} standard errors in brackets"
        cells = params.map("{:.4g}".format).astype(str) + errors.map(lambda error: f" ({error:.2g})").astype(str)
        cells = cells.mask(errors.isna(), params.map("{:.4g} (-)".format)).mask(params.isna(), "-")
        return Summary.of(heading, pd.concat([cells, totals], axis=1), *notes, digits=10, most_rows=60)
    t = params.iloc[0] / errors.iloc[0]
    table = pd.DataFrame({"estimate": params.iloc[0], f"std error ({kind})": errors.iloc[0], "t": t.round(2)})
    table["p"] = (2 * special.ndtr(-np.abs(t))).round(4)
    facts = "   ".join(f"{name} {value}" for name, value in totals.iloc[0].items())
    names = ("persistence", "half-life", "long-run volatility")
    memory = [
        f"{name} {value:.4g}".replace("nan", "-") for name, value in zip(names, statistics.iloc[0, 5:], strict=True)
    ]
    if np.isfinite(statistics["half_life"].iloc[0]):
        memory[1] += f" {period}s"
    heading = f"{title} on {label(params.index[0])}"
    return Summary.of(heading, facts, "", table if len(table) else "no parameters", "", "   ".join(memory), *notes)
