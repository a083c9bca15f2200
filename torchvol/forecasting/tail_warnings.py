"""Warnings for a value at risk or a shortfall that the sample, the paths or the model can't give."""

from torchvol.errors import EstimationWarning, warn
from torchvol.forecasting.outlook import PATHS_FOR_TAILS, Outlook
from torchvol.models.core import Dynamics


def warn_of_unreliable_tails(model: Dynamics, outlook: Outlook, residuals: int) -> None:
    """`residuals` is the smallest number that any series has to draw empirical shocks from."""
    paths = outlook.paths or PATHS_FOR_TAILS
    for level in outlook.levels:
        one_in = round(1 / min(level, 1 - level))
        if outlook.shocks == "empirical" and 0 < residuals < one_in:
            warn(
                f"{residuals:,} residuals can't show the level {level:g}, which takes {one_in:,}: its value at risk is "
                "that of the worst of them, and is breached too often. Use more rows, or shocks='model'",
                EstimationWarning,
            )
        if outlook.horizon > 1 and paths < one_in:
            warn(
                f"{paths:,} paths can't show the level {level:g}: its value at risk is that of the worst path. "
                f"Use {100 * one_in:,} paths",
                EstimationWarning,
            )
    if outlook.levels and outlook.horizon > 1 and outlook.shocks == "model" and not model.recursion.has_shortfall:
        warn(
            f"under {model.source!r} the shortfall beyond one step is infinite, so the simulated one hangs on the "
            "seed. The value at risk is sound. For a shortfall, use shocks='empirical'",
            EstimationWarning,
        )
