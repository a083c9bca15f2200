"""What the models of short rates share."""

import math
import numbers
from dataclasses import dataclass, replace

from torchvol.base.series_model import SeriesModel
from torchvol.core import Nested, Regression
from torchvol.data import Needs
from torchvol.models.rates.level import RateLevel


@dataclass(frozen=True, kw_only=True, repr=False)
class RateModel(SeriesModel):
    """y_t = r_t - r_(t-1) has the mean a0 + a1 r_(t-1), and L_t = (r_(t-1) + shift)^(2 power) scales its variance.

    Options:
        power: In the level factor L_t = (r_(t-1) + shift)^(2 power): a number, or None to estimate it.
        shift: Lets rates at or below zero be used.
    """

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
    def _level(self) -> RateLevel:
        return RateLevel(self.power, self.shift, self._regression.on_level)

    @property
    def _needs(self) -> Needs:
        return replace(super()._needs, shift=self.shift if self._level.has_effect else None)

    def _square_root_case(self) -> list[Nested]:
        """Where the power is estimated, the same model with a power of a half."""
        if self.power is not None:
            return []
        return [Nested(self._with(power=0.5), {"power": 0.5})]
