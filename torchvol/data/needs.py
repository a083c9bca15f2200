"""What a model asks of its data, and the data once they have been checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Needs:
    """What `admit` checks against.

    Attributes:
        kind: "returns", "rates" or "yields".
        owner: The model's name, for messages.
        regressors: For each argument that the model takes, such as x, the names of those it was fitted with.
        realized: Whether it models a realized variance too.
        realized_is_optional: Whether it can use one if there is any, gaps and zeros included.
        shift: Rates must lie above minus this, if it is a number.
        nonnegative: Whether the model can't produce negative yields.
    """

    kind: str
    owner: str
    regressors: Mapping[str, Sequence[str]] = field(default_factory=dict)
    shift: float | None = None
    units: str = "percent"
    maturities: Sequence[float] | None = None
    dt: float | None = None
    nonnegative: bool = False
    realized: bool = False
    realized_is_optional: bool = False

    @property
    def takes_realized(self) -> bool:
        return self.realized or self.realized_is_optional


@dataclass(frozen=True)
class Admitted:
    """Arrays (T, N or 1, ...) on one index: `y`, any regressors and `realized`. `learnt` has what labels tell."""

    arrays: dict[str, np.ndarray]
    present: np.ndarray  # (T, N)
    index: pd.Index
    series: pd.Index
    # For yields, whose rows are (T, N, maturities): their labels, and whether a list or dict was given.
    maturities: pd.Index | None = None
    is_batch: bool = False
    learnt: dict[str, Any] = field(default_factory=dict)
