"""Losses of value at risk and expected shortfall, named as `quantile_0.01` and `fz_0.01`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchvol.core import is_upper
from torchvol.evaluation.alignment import Aligned

KINDS = ("quantile", "fz")


def levels_of(forecasts: pd.DataFrame) -> list[str]:
    return [name.removeprefix("var_") for name in forecasts.columns if name.startswith("var_")]


def tail_loss_names(levels: Sequence[str]) -> list[str]:
    return [f"{kind}_{level}" for level in levels for kind in KINDS]


def tail_loss_terms(name: str, aligned: Aligned) -> np.ndarray:
    """(models, all cases), for the outcome y, the level α, the value at risk v and the shortfall e.

    The quantile loss is (α - 1[y < v]) (y - v). Fissler and Ziegel's, in the form that no change of units reorders, is
    max(v - y, 0) / (α |e|) + v / e + ln |e| - 1. It is NaN unless e is a loss, and for a model with no value at risk.
    """
    kind, _, text = name.partition("_")
    sign, level = (-1, 1 - float(text)) if is_upper(float(text)) else (1, float(text))
    outcome = sign * aligned.column("realized_sum")
    var, es = (sign * aligned.column(f"{measure}_{text}") for measure in ("var", "es"))
    beyond = np.maximum(var - outcome, 0)
    if kind == "quantile":
        return level * (outcome - var) + beyond
    size = np.where(es < 0, -es, np.nan)
    return (beyond / level - var) / size + np.log(size) - 1
