"""The forecasts and scenarios that a command or a study asks of each fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, get_args

import pandas as pd

from torchvol.choices import Simulated
from torchvol.cli.printing import show
from torchvol.errors import check_choice
from torchvol.forecasting.options import ForecastOptions, Presentation
from torchvol.models.curves.fit import YieldFit
from torchvol.models.stochastic.posterior import Posterior


@dataclass(frozen=True)
class ForecastRequest:
    horizon: int | None = None
    levels: Sequence[float] = ()
    shocks: str = "model"
    scenarios: int | None = None
    what: str = "returns"
    seed: int = 0
    total: bool = False
    annualize: float | None = None

    @property
    def steps(self) -> int:
        """0 if nothing is asked for."""
        return int(bool(self.levels or self.scenarios or self.annualize)) if self.horizon is None else self.horizon

    def check(self, takes: str, has_folder: bool) -> None:
        if self.horizon is not None or self.steps:
            ForecastOptions.checked(self.steps, self.levels, None, self.seed, self.shocks)
        check_choice("what", self.what, get_args(Simulated))
        if Presentation(self.total, self.annualize) != Presentation() and takes == "yields":
            raise ValueError("yield forecasts have no total or annual volatility; leave out --total and --annualize")
        if self.levels and takes == "yields":
            raise ValueError("yield models have no value at risk; leave out --level")
        if takes == "yields" and (self.shocks, self.what) != ("model", "returns"):
            raise ValueError("yield models simulate only their own curves; leave out --shocks and --what")
        if self.scenarios is not None and not has_folder:
            raise ValueError("scenarios are written to a folder; give --out")

    def tables(self, name: str, result: Any, **given: Any) -> dict[str, pd.DataFrame]:
        """The forecasts are also printed. `given` is what the result needs to know of the future."""
        if not self.steps and given.get("weights") is None:
            return {}
        # A posterior and a fit to yields lack these arguments.
        if self.shocks != "model":
            given["shocks"] = self.shocks
        asked: dict[str, Any] = {"levels": self.levels} if self.levels else {}
        if not isinstance(result, YieldFit):
            asked |= {"total": self.total, "annualize": self.annualize}
        if not isinstance(result, Posterior | YieldFit):
            asked["seed"] = self.seed
        tables = {"forecasts": result.forecast(self.steps or 1, **asked, **given)}
        show(f"Forecasts of {name}", tables["forecasts"], index=False)
        if self.scenarios is not None:
            if self.what != "returns":
                given["what"] = self.what
            paths = result.simulate(self.steps, self.scenarios, self.seed, **given)
            tables["scenarios"] = paths if result.model.takes == "yields" else paths.T
        return tables
