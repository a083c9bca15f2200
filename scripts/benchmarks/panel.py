"""The panel's regression on a large panel."""

from benchmarks.harness import Peers, in_new_process, row

_LARGE = """
import re, sys, time
import pandas as pd
import torchvol as tv
from torchvol.api.catalog import from_name

params = {"omega": 0.05, "alpha": 0.04, "gamma": 0.08, "beta": 0.9, "nu": 6}
parts = [tv.GJR(dist="t", mean="zero").simulate(params, 5000, 300, seed) for seed in range(10)]
returns = pd.concat(parts, axis=1).set_axis([f"S{number}" for number in range(3000)], axis=1)
returns.index = pd.bdate_range("2000-01-03", periods=5000)
del parts
began = time.perf_counter()
tv.backtest(from_name(sys.argv[1]), returns, 1000, refit_every=int(sys.argv[2]))
print(time.perf_counter() - began, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def panel(pool: Peers) -> None:
    """3,000 simulated stocks by 5,000 days at horizon 1: PanelVolatility refitted yearly, and GJR-t monthly."""
    seconds, peak = map(float, in_new_process("-c", _LARGE, "panel", "250")[1].split())
    of_peer = float(in_new_process("-c", _LARGE, "gjr-t:mean=zero", "21")[1].split()[0])
    row(
        "against GJR-t", f"{seconds / of_peer:.2f}x ({seconds:.0f} s against {of_peer:.0f} s)", "1x", seconds <= of_peer
    )
    row("  peak memory", f"{peak / 1e6:.2f} GB", "4 GB", peak < 4e6)
