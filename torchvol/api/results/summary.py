"""A fit as text."""

import numpy as np
import pandas as pd
from scipy import special

from torchvol.data import label

_MOST_SERIES = 60


class Summary(str):
    """Text that shows as itself at a prompt, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def summarize_fit(
    title: str,
    params: pd.DataFrame,
    errors: pd.DataFrame,
    statistics: pd.DataFrame,
    kind: str,
    notes: list[str],
) -> Summary:
    """One series gets a row for each parameter; several get a row each."""
    statistics = statistics.round(3)
    if len(params) == 1:
        heading = f"{title} on {label(params.index[0])}"
        facts = "   ".join(f"{name} {value}" for name, value in statistics.iloc[0].items())
        table = pd.DataFrame({"estimate": params.iloc[0], f"std error ({kind})": errors.iloc[0]})
        table["t"] = (params.iloc[0] / errors.iloc[0]).round(2)
        table["p"] = (2 * special.ndtr(-np.abs(params.iloc[0] / errors.iloc[0]))).round(4)
        body = [
            facts,
            "",
            table.to_string(float_format="{:.6g}".format, na_rep="-") if len(table) else "no parameters",
        ]
    else:
        heading = f"{title} on {len(params)} series, with {kind} standard errors in brackets"
        cells = params.map("{:.4g}".format).astype(str) + errors.map(lambda error: f" ({error:.2g})").astype(str)
        cells = cells.mask(errors.isna(), params.map("{:.4g} (-)".format)).mask(params.isna(), "-")
        body = [pd.concat([cells, statistics], axis=1).to_string(max_rows=_MOST_SERIES, na_rep="-")]
    return Summary("\n".join([heading, *body, *(f"Note: {note}." for note in notes)]))
