"""What a forecast is asked for."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass

from torchvol.core import is_upper
from torchvol.errors import DataWarning, check_choice, check_count, warn
from torchvol.forecasting.empirical import SHOCKS
from torchvol.forecasting.paths import MOST_CELLS, resolved_seed

LONGEST_HORIZON = 10_000
PATHS_FOR_TAILS = 10_000


@dataclass(frozen=True)
class ForecastOptions:
    """What to forecast. `paths` and `seed` matter only where a forecast is simulated."""

    horizon: int = 1
    levels: tuple[float, ...] = ()
    paths: int | None = None
    seed: int | None = 0
    shocks: str = "model"

    @property
    def columns(self) -> list[str]:
        """The names of the columns that every forecast has."""
        return ["mean", "variance", *(f"{name}_{level:g}" for level in self.levels for name in ("var", "es"))]

    @classmethod
    def checked(
        cls, horizon: int, levels: Sequence[float] | float, paths: int | None, seed: int | None, shocks: str = "model"
    ) -> "ForecastOptions":
        check_choice("shocks", shocks, SHOCKS)
        check_count("horizon", horizon, 1, LONGEST_HORIZON)
        given = [levels] if isinstance(levels, numbers.Real | str) else list(levels)  # type: ignore[arg-type]
        if not all(isinstance(level, numbers.Real) and 0 < float(level) < 1 for level in given):
            raise ValueError(f"levels must be probabilities between 0 and 1, such as 0.01, not {levels!r}")
        for level in filter(is_upper, map(float, given)):
            warn(
                f"the level {level:g} gives the upper tail, that of gains. For the {100 * level:g}% value at risk of "
                f"losses, use the level {1 - level:.6g}",
                DataWarning,
            )
        if paths is not None:
            check_count("paths", paths, 100, MOST_CELLS // horizon)
        return cls(int(horizon), tuple(dict.fromkeys(map(float, given))), paths, resolved_seed(seed), shocks)
