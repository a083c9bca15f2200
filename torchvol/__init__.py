"""Volatility and interest-rate models for thousands of series or rolling windows at once."""

import importlib
from typing import TYPE_CHECKING, Any

from torchvol.version import __version__

if TYPE_CHECKING:
    from torchvol.api.public import *  # noqa: F403
else:
    # The names are imported on first use, so that `torchvol --help` need not load PyTorch.
    def __getattr__(name: str) -> Any:
        if name.startswith("_") and name != "__all__":
            raise AttributeError(f"module 'torchvol' has no attribute {name!r}")
        if name == "datasets":
            return importlib.import_module("torchvol.datasets")
        public = importlib.import_module("torchvol.api.public")
        if name not in ("__all__", *public._NAMES):
            raise AttributeError(f"module 'torchvol' has no attribute {name!r}")
        globals()[name] = getattr(public, "_NAMES" if name == "__all__" else name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __getattr__("__all__")
