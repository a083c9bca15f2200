"""Where a job is computed."""

import functools
from typing import Any

import torch
from torch import Tensor

from torchvol.engine.backend import NotCompiledError
from torchvol.engine.scan import scan

Device = str | torch.device | None
CPU = torch.device("cpu")

# A GPU's thread is far slower than a core, so it gains only when it has thousands of them to run.
_FEWEST_LANES_FOR_A_GPU = 4096


def named_device(device: str | torch.device) -> torch.device:
    """It need not exist on this machine."""
    try:
        chosen = torch.device(device)
    except RuntimeError as error:
        raise ValueError(f"device must be 'cpu', 'cuda' or 'cuda:N', not {device!r}") from error
    if chosen.type not in ("cpu", "cuda"):
        raise ValueError(f"device must be 'cpu', 'cuda' or 'cuda:N', not {device!r}")
    return chosen


def choose_device(data: Any, device: Device) -> torch.device:
    """The device asked for, else the data's own. Data on any other kind, such as Apple's GPU, go to the CPU."""
    if device is None:
        return data.device if isinstance(data, Tensor) and data.is_cuda else CPU
    chosen = named_device(device)
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"device={str(device)!r} was asked for, but PyTorch finds {torch.cuda.device_count()} CUDA devices"
        )
    return chosen


def best_device(lanes: int) -> str:
    """For a job of so many series, windows or chains: a GPU if the job is wide enough and kernels run there."""
    return "cuda" if lanes >= _FEWEST_LANES_FOR_A_GPU and torch.cuda.is_available() and _runs_kernels() else "cpu"


@functools.cache
def _runs_kernels() -> bool:
    """Triton may be missing, or lack the C compiler that it builds its driver with."""
    try:
        rows = torch.ones(2, 2, dtype=torch.float64, device="cuda")
        scan(lambda total, row, _: (total + row, None), 0.0, rows, backend="compiled")
    except (NotCompiledError, RuntimeError):
        return False
    return True
