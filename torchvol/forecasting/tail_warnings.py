"""Warnings for a value at risk or a shortfall that the sample, the paths or the model can't give."""

from torchvol.core import Dynamics
from torchvol.errors import EstimationWarning, warn
from torchvol.forecasting.options import PATHS_FOR_TAILS, ForecastOptions


def warn_of_unreliable_tails(model: Dynamics, options: ForecastOptions, residuals: int) -> None:
    """`residuals` is the smallest number that any series has to draw empirical shocks from."""
    paths = options.paths or PATHS_FOR_TAILS
    for level in options.levels:
        one_in = round(1 / min(level, 1 - level))
        if options.shocks == "empirical" and 0 < residuals < one_in:
            warn(
                f"{residuals:,} residuals can't show the level {level:g}, which takes {one_in:,}: its value at risk is "
                "that of the worst of them, and is breached too often. Use a longer window, or shocks='model'",
                EstimationWarning,
            )
        if options.horizon > 1 and paths < one_in:
            warn(
                f"{paths:,} paths can't show the level {level:g}: its value at risk is that of the worst path. "
                f"Use {100 * one_in:,} paths",
                EstimationWarning,
            )
    if options.levels and options.horizon > 1 and options.shocks == "model" and not model.recursion.has_shortfall:
        warn(
            f"under {model.source!r} the shortfall beyond one step is infinite, so the simulated one hangs on the "
            "seed. The value at risk is sound. For a shortfall, use shocks='empirical'",
            EstimationWarning,
        )
