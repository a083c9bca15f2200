"""Short rates with a GARCH variance and a level effect."""

import numpy as np

import torchvol as tv
from tests.support import TYPICAL, close


def test_a_level_egarch_simulation_without_burn_in_starts_at_its_usual_variance():
    p = TYPICAL["level-egarch"]
    first = tv.LevelGARCH("egarch").simulate(p, 1, initial=5.0, what="variance").iloc[0, 0]
    close(first, 5.0 * np.exp(p["omega"] / (1 - p["beta"])))
