"""Runs a backtest's command on the CPU and on the stand-in for a GPU, and sets the two leagues side by side.

`scripts/demo --stand-in` gives it the demo's command. The exit status is 0 only if the leagues are the same.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import torchvol as tv
from tests import stand_in_driver
from tests.stand_in_device import stand_in
from torchvol.cli import main

# Of a model's mean loss. The two devices round differently, so a few fits end on neighbouring optima.
TOLERANCE = 1e-4


def compare_leagues(command, folder):
    """`command` has no --out, since the results go into two subfolders. Gives the exit status."""
    with warnings.catch_warnings(action="error", category=tv.EagerFallbackWarning):
        if status := main([*command, "--out", str(folder / "cpu"), "--device", "cpu"]):
            return status
        print("\nThe same on the stand-in for a GPU. Its times say nothing of a real one.\n", flush=True)
        with stand_in(real_cubins=True) as gpu:
            if status := main([*command, "--out", str(folder / "stand-in"), "--device", "cuda"]):
                return status
    on_cpu, on_gpu = (tv.load(folder / name).league() for name in ("cpu", "stand-in"))
    print(f"\n{len(gpu.launches):,} launches of {len(gpu.kernels)} kernels, each compiled by NVRTC and run as C++.")
    print(pd.concat({"cpu": on_cpu, "stand-in": on_gpu}, axis=1).to_string())
    is_same = on_cpu.index.equals(on_gpu.index) and np.allclose(on_cpu.iloc[:, 0], on_gpu.iloc[:, 0], 0, TOLERANCE)
    print("The leagues are the same." if is_same else "The leagues DIFFER.")
    return int(not is_same)


if __name__ == "__main__":
    arguments = sys.argv[1:]
    at = arguments.index("--out")
    folder = Path(arguments[at + 1])
    del arguments[at : at + 2]
    sys.exit(stand_in_driver.what_is_missing() or compare_leagues(arguments, folder))
