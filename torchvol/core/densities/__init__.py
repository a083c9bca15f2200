"""The shocks' densities. Each module here is imported, so a new one needs no other change."""

import importlib
import pkgutil

from torchvol.core.densities.base import LOG_2PI, Density, power_of_size


def _densities_here() -> dict[str, Density]:
    """By their names, the simplest first."""
    modules = [importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__)]
    classes = [member for module in modules for member in vars(module).values() if isinstance(member, type)]
    densities = [own() for own in classes if issubclass(own, Density) and "name" in vars(own)]
    return {density.name: density for density in sorted(densities, key=lambda density: len(density.parameters))}


DENSITIES = _densities_here()
