"""Volatility and interest-rate models for thousands of series or rolling windows at once."""

import importlib
from typing import Any

__version__ = "0.1.0"

# Names are imported on first use, so that `torchvol --help` need not load PyTorch.
_HOMES = {
    "api.backtest": ("Backtest", "backtest"),
    "api.catalog": (
        *("Constant", "EWMA", "ARCH", "GARCH", "GJR", "EGARCH", "APARCH", "VolatilityModel"),
        *("MarkovSwitching", "MSGARCH", "CKLS", "LevelGARCH", "GRS", "SV", "LevelSV", "Vasicek", "CIR"),
    ),
    "api.fit": ("Fit",),
    "api.posterior": ("Posterior",),
    "api.state_space": ("StateSpace", "affine_loadings"),
    "data.returns": ("log_returns",),
    "engine.scan": ("scan",),
    "errors": ("DataWarning", "EagerFallbackWarning", "EstimationWarning"),
    "io.reading": ("read",),
    "models.parameters": ("Parameter",),
    "models.stochastic.prior": ("Prior",),
    "optim.minimize": ("minimize",),
}
__all__ = ["datasets"]
__all__ += [name for names in _HOMES.values() for name in names]


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return importlib.import_module("torchvol.datasets")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"torchvol.{home}"), name)
    raise AttributeError(f"module 'torchvol' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
