"""What the short-rate models share: the data are levels, and the variance grows with the level."""

import functools
import math
import numbers
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchvol.data.labels import label
from torchvol.data.suspicions import warn_of_missing_codes, warn_of_runs
from torchvol.models.contract import Dynamics, Sample
from torchvol.models.mean import Regression
from torchvol.models.parameters import Parameter, Values
from torchvol.models.univariate import UnivariateDynamics

# Where a simulation starts if the rate has no long-run level and the caller gives none, in percent.
_USUAL_RATE = 5.0


@dataclass(frozen=True, kw_only=True, repr=False)
class LevelDynamics(UnivariateDynamics):
    """y_t = r_t - r_(t-1) has the mean a0 + a1 r_(t-1), and L_t = (r_(t-1) + shift)^(2 power) scales its variance.

    Options:
        power: A number, or None to estimate it.
        shift: Added to the rate inside L, so that rates at or below zero can be used.
    """

    takes = "rates"
    level = True

    power: float | None = 0.5
    shift: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in (("power", 0.0 if self.power is None else self.power), ("shift", self.shift)):
            if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
                raise ValueError(f"{name} must be a finite number, not {value!r}")

    @functools.cached_property
    def regression(self) -> Regression:
        drifts = self.mean == "constant"
        return Regression(drifts, self.ar, self.x_names, differenced=True, on_level=drifts)

    @property
    def has_level_effect(self) -> bool:
        return self.level and self.power != 0

    def power_parameter(self) -> list[Parameter]:
        return [Parameter("power", 0.5, -1.0, 4.0)] if self.level and self.power is None else []

    def check_data(self, frame: pd.DataFrame) -> None:
        warn_of_missing_codes(frame)
        warn_of_runs(frame.ffill().diff().where(frame.notna()), "changes")
        rates = frame.to_numpy()
        if self.has_level_effect and len(low := np.argwhere(rates + self.shift <= 0)):
            row, column = low[0]
            raise ValueError(
                f"a level effect needs rates above {0 - self.shift:g}, but column {label(frame.columns[column])!r} has "
                f"{rates[row, column]:g} at {label(frame.index[row])}; set `shift` above {0 - np.nanmin(rates):g}"
            )

    def level_factor(self, past: Tensor, c: Values) -> Tensor:
        """(B, 1): L for the row after `past`."""
        rate = past[:, :1] + self.shift
        if not self.has_level_effect:
            return torch.ones_like(rate)
        return torch.exp(2 * c.power[:, :1] * rate.log()) if self.power is None else rate ** (2 * self.power)

    def typical_factor(self, values: Values, summary: Values) -> Tensor:
        """(B,): L at the window's mean rate."""
        power = Values({name: values[name][:, None] for name in values.keys() & {"power"}})
        return self.level_factor(summary.mean_rate[:, None], power)[:, 0]

    def summarize(self, sample: Sample) -> Values:
        _, sums = sample.scan(_rate_and_square, None, None, key=_rate_and_square, total=True)
        mean, square = (total / sample.windows.length.clamp(min=1) for total in sums)
        return Values(
            super().summarize(sample), mean_rate=mean, rate_spread=(square - mean**2).clamp(min=1e-300).sqrt()
        )

    def embed(self, simpler: Dynamics, p: Values, summary: Values) -> Values:
        embedded = super().embed(simpler, p, summary)
        if "power" in embedded and "power" not in p:
            embedded["power"] = torch.full_like(summary.scale, getattr(simpler, "power", 0.5))
        return embedded

    def possible(self, y: Tensor) -> Tensor:
        """A simulated rate that would cross zero is reflected."""
        return (y + self.shift).abs() - self.shift if self.has_level_effect else y

    def resting_past(self, coefficients: Tensor, initial: Tensor | None) -> Tensor:
        if initial is None:
            initial = coefficients.new_full((len(coefficients),), _USUAL_RATE)
            if self.regression.on_level:
                level = -coefficients[:, 0] / coefficients[:, 1]
                initial = torch.where((coefficients[:, 1] < 0) & (level + self.shift > 0), level, initial)
        if self.has_level_effect and not (initial + self.shift > 0).all():
            raise ValueError(
                f"a level effect can't start from the rate {float(initial.min()):g}; set `initial` or `shift`"
            )
        return initial[:, None].expand(-1, self.lags)


def _rate_and_square(carry: None, row: Values, constants: None) -> tuple[None, tuple[Tensor, Tensor]]:
    return None, (row.y, row.y**2)
