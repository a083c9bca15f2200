import os
from pathlib import Path

import pytest
import torch

os.environ.setdefault("TORCHVOL_CACHE", str(Path(__file__).parents[1] / ".pytest_cache" / "kernels"))
os.environ["MPLBACKEND"] = "Agg"
if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers already fill the cores, and spinning thread pools would slow each other tenfold.
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _no_notice_of_slow_compiles(monkeypatch):
    """What a test finds on standard error must not depend on the processor's speed."""
    monkeypatch.setattr("torchvol.progress._LONG_SECONDS", 3600)


@pytest.fixture(scope="session")
def stocks():
    """Percent returns of 20 stocks over the last 1,500 days."""
    import torchvol as tv
    from tests.support import nudged

    return nudged(tv.log_returns(tv.datasets.load("stocks").iloc[-1501:]))


@pytest.fixture(scope="session")
def yields():
    import torchvol as tv
    from tests.support import nudged

    return nudged(tv.datasets.load("yields").loc["1970":])
