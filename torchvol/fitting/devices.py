"""Where a job is computed."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvol.engine.backend import CPU, NotCompiledError
from torchvol.engine.scan import scan
from torchvol.errors import EagerFallbackWarning, argument, warn_once_a_call

Device = str | torch.device | None

# A GPU's thread is far slower than a core, so it gains only when it has thousands of them to run.
_FEWEST_LANES_FOR_A_GPU = 4096
# These rates are in seconds, on one core. `scripts/benchmark gpu_choice` sets them beside measured times.
_SEARCH_OF_A_ROW = 30e-9  # for each parameter and start
_WARM_STARTS_IN_A_SEARCH = 40
_SWEEP_OF_A_ROW = 100e-9
_COMPILING_A_SEARCH = 0.1  # times the square of the number of parameters, which its optimizer's code grows with
_COMPILING_A_SAMPLER = 5.0
# An allowance, which has not been measured.
_STARTING_CUDA = 2.0
# A GPU saves only a part of the CPU's time, and the estimates are rough.
_LEAST_REPAYMENT = 2


class JobSize(NamedTuple):
    """Estimates for one model's part of a job.

    Attributes:
        lanes: How many series, windows, starts or chains can run side by side.
        core_seconds: Its time on one core of a CPU.
        compiling_seconds: The time to compile its kernels for a GPU.
    """

    lanes: int
    core_seconds: float
    compiling_seconds: float

    @classmethod
    def of_fits(cls, parameters: int, starts: int, rows: float, searches: float, fits: int) -> "JobSize":
        """The size of so many `fits` of windows of so many rows, of which only the `searches` try every start."""
        of_a_search = _SEARCH_OF_A_ROW * parameters * starts * rows
        core_seconds = of_a_search * (searches + (fits - searches) / _WARM_STARTS_IN_A_SEARCH)
        return cls(max(fits, round(searches * starts)), core_seconds, _COMPILING_A_SEARCH * parameters**2)

    @classmethod
    def of_chains(cls, chains: int, sweeps: int, rows: float) -> "JobSize":
        """The size of a run of the Gibbs sampler. `chains` counts those of all the series."""
        return cls(chains, _SWEEP_OF_A_ROW * chains * sweeps * rows, _COMPILING_A_SAMPLER)


def named_device(device: str | torch.device) -> torch.device:
    """The device of this name, which need not exist on this machine."""
    try:
        chosen = torch.device(device)
    except RuntimeError as error:
        raise ValueError(
            f"{argument('device', quoted=False)} must be 'cpu', 'cuda' or 'cuda:N', not {device!r}"
        ) from error
    if chosen.type not in ("cpu", "cuda"):
        raise ValueError(f"{argument('device', quoted=False)} must be 'cpu', 'cuda' or 'cuda:N', not {device!r}")
    return chosen


def choose_device(data: Any, device: Device) -> torch.device:
    """The device asked for, else the data's own. Data on any other kind, such as Apple's GPU, go to the CPU."""
    if device is None:
        return data.device if isinstance(data, Tensor) and data.is_cuda else CPU
    chosen = named_device(device)
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"{argument('device', str(device))} was asked for, but PyTorch finds {torch.cuda.device_count()} "
            "CUDA devices"
        )
    return chosen


def best_device(parts: Sequence[JobSize]) -> str:
    """A GPU if the job's time on the CPU repays starting it and compiling for it, and if kernels run there."""
    wide = [part for part in parts if part.lanes >= _FEWEST_LANES_FOR_A_GPU]
    on_the_cpu = sum(part.core_seconds for part in wide) / torch.get_num_threads()
    setting_up = _STARTING_CUDA + sum(part.compiling_seconds for part in parts)
    if on_the_cpu < _LEAST_REPAYMENT * setting_up or not torch.cuda.is_available():
        return "cpu"
    try:
        rows = torch.ones(2, 2, dtype=torch.float64, device="cuda")
        scan(lambda total, row, _: (total + row, None), 0.0, rows, backend="compiled")
    except (NotCompiledError, RuntimeError) as error:
        # PyTorch itself raises a RuntimeError on a GPU that is full, or that its build doesn't know.
        reason = str(error.__cause__ or error).partition("\n")[0]
        warn_once_a_call(f"a GPU would suit this job, but the CPU does it, because {reason}", EagerFallbackWarning)
        return "cpu"
    return "cuda"
