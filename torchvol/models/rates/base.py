"""What the models of short rates share: the variance grows with the rate."""

import math
import numbers
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchvol.base.series_model import SeriesModel
from torchvol.core import Level, Nested, Parameter, Regression, Sample, Space, Values, nesting, space_of
from torchvol.data import Needs
from torchvol.errors import argument, model_option

# Where a simulation starts if the rate has no long-run level and the caller gives none, in percent.
_USUAL_RATE = 5.0


def _nests_power(name: str, restricted: nesting.Settings, full: nesting.Settings) -> str:
    """Without a level effect, the restricted model's power has no meaning."""
    return nesting.estimated_if_none(name, restricted, full) if restricted.get("level", True) else ""


@dataclass(frozen=True, kw_only=True, repr=False)
class RateModel(SeriesModel):
    """y_t = r_t - r_(t-1) has the mean a0 + a1 r_(t-1), and L_t = (r_(t-1) + shift)^(2 power) scales its variance.

    Args:
        power: In the level factor L_t = (r_(t-1) + shift)^(2 power): a number, or None to estimate it.
        shift: Lets rates at or below zero be used.
    """

    _nesting: ClassVar = {"power": _nests_power, "shift": nesting.SAME}
    takes = "rates"

    power: float | None = 0.5
    shift: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in (("power", 0.0 if self.power is None else self.power), ("shift", self.shift)):
            if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
                raise ValueError(f"{name} must be a finite number, not {value!r}")

    @property
    def _regression(self) -> Regression:
        return replace(super()._regression, differenced=True, on_level=self.mean == "constant")

    @property
    def _level(self) -> "RateLevel":
        return RateLevel(self.power, self.shift, self._regression.on_level)

    @property
    def _needs(self) -> Needs:
        return replace(super()._needs, shift=self.shift if self._level.has_effect else None)

    def _square_root_case(self) -> list[Nested]:
        """Where the power is estimated, the same model with a power of a half."""
        if self.power is not None:
            return []
        return [Nested(self._with(power=0.5), {"power": 0.5})]


@dataclass(frozen=True)
class RateLevel(Level):
    """L_t = (r_(t-1) + shift)^(2 power). A power of None is estimated. `reverts` says that the mean has a0 and a1."""

    power: float | None
    shift: float
    reverts: bool

    @property
    def has_effect(self) -> bool:  # type: ignore[override]
        return self.power != 0

    @property
    def space(self) -> Space:  # type: ignore[override]
        return space_of([Parameter("power", 0.5, -1.0, 4.0)]) if self.power is None else Space()

    def factor(self, past: Tensor, c: Values) -> Tensor:
        rate = past[:, :1] + self.shift
        if not self.has_effect:
            return torch.ones_like(rate)
        return torch.exp(2 * c.power[:, :1] * rate.log()) if self.power is None else rate ** (2 * self.power)

    def typical(self, p: Values, summary: Values) -> Tensor:
        power = Values({name: p[name][:, None] for name in p.keys() & {"power"}})
        return self.factor(summary.mean_rate[:, None], power)[:, 0]

    def summarize(self, sample: Sample) -> Values:
        _, sums = sample.scan(_rate_and_square, None, None, key=_rate_and_square, total=True)
        mean, square = (total / sample.windows.length.clamp(min=1) for total in sums)
        return Values(mean_rate=mean, rate_spread=(square - mean**2).clamp(min=1e-300).sqrt())

    def possible(self, y: Tensor) -> Tensor:
        """A simulated rate that would cross zero is reflected."""
        return (y + self.shift).abs() - self.shift if self.has_effect else y

    def initial_value(self, coefficients: Tensor, initial: Tensor | None) -> Tensor:
        if initial is None:
            initial = coefficients.new_full((len(coefficients),), _USUAL_RATE)
            if self.reverts:
                level = -coefficients[:, 0] / coefficients[:, 1]
                initial = torch.where((coefficients[:, 1] < 0) & (level + self.shift > 0), level, initial)
        if self.has_effect and not (initial + self.shift > 0).all():
            raise ValueError(
                f"a level effect can't start from the rate {float(initial.min()):g}; "
                f"set {argument('initial')} or {model_option('shift')}"
            )
        return initial


def _rate_and_square(carry: None, row: Values, constants: None) -> tuple[None, tuple[Tensor, Tensor]]:
    return None, (row.y, row.y**2)
