"""The check that a GPU's kernel must pass before it is trusted: on a small case, it gives what the CPU's gives."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchvol.engine.cuda.driver import gpu_at
from torchvol.engine.cuda.emit import BLOCK
from torchvol.engine.cuda.kernel import CudaKernel, out_of_memory_as_no_room
from torchvol.engine.cuda.libraries import GpuLostError, NoKernelError, NoRoomError
from torchvol.engine.modes import plain_autograd
from torchvol.engine.program import Precision, Program
from torchvol.engine.windows import Batch, Windows

# Two and a half blocks of lanes, and more rows than a loop loads ahead and unrolls.
_LANES = 5 * BLOCK // 2
_ROWS = 14
_LATEST_START = 2
# A column may hold nothing but rounding errors, so its typical size is at least this share of its whole table's.
_NOISE_SHARE = 1e-3
# A cell may be off by so many times the error that the CPU itself has in nine of ten lanes of that column.
_TIMES_COLUMN_ERROR = 10
# A few hundred rounding errors of a float64.
_NUDGE = 1e-13
# An optimizer's step compares numbers that may tie, so there this share of the lanes may differ.
_SHARE_OF_A_STEP = 0.15
# A check proves too little if it could compare less than this share of the cells.
_LEAST_SHARE_COMPARED = 0.2


class _Leeway(NamedTuple):
    """How far two processors may differ by rounding.

    Attributes:
        tolerance: For a cell, as a share of its own size plus its column's typical size.
        times_lane_error: The tolerance grows by so many times the largest such error that the CPU has in that lane.
        lanes: The share of a column's lanes that may be further off.
    """

    tolerance: float
    times_lane_error: float
    lanes: float


_IN_FLOAT64 = _Leeway(tolerance=1e-6, times_lane_error=1000, lanes=0.0)
_IN_FLOAT32 = _Leeway(tolerance=5e-3, times_lane_error=3, lanes=0.1)


class Comparison(NamedTuple):
    """One table from both processors, each (lanes, ...) and on the host.

    Attributes:
        subject: What the table holds, in words for a user.
        found: The GPU's table.
        wanted: The CPU's.
        second_opinion: The CPU's again, with other rounding errors, which shows how far `wanted` can be trusted. None
            for a table of an optimizer's step.
    """

    subject: str
    found: Tensor
    wanted: Tensor
    second_opinion: Tensor | None


# From a small batch on the GPU and the same on the host, all that the two processors must agree on.
Compare = Callable[[Batch, Batch], Iterable[Comparison]]


def check_once(kernel: CudaKernel, batch: Batch, compare: Compare) -> None:
    """Raise NoKernelError unless the kernel passes on this batch's device, now or when it was first used there."""
    gpu = gpu_at(batch.device)
    if gpu not in kernel.faults:
        try:
            kernel.function_on(gpu)
            if _has_passed(kernel.programs[0], batch, compare):
                kernel.faults[gpu] = None
        except (NoRoomError, GpuLostError):
            raise
        except NoKernelError as error:
            kernel.faults[gpu] = str(error)
        except Exception as error:  # What goes wrong with a driver can't all be foreseen, and the CPU can still work.
            # A kernel that crashes is first noticed by PyTorch. This raises GpuLostError if that is what happened.
            gpu.synchronize()
            kernel.faults[gpu] = f"its kernel could not be tried ({type(error).__name__}: {str(error)[:200]})"
    if fault := kernel.faults.get(gpu):
        raise NoKernelError(fault)


@plain_autograd()
@out_of_memory_as_no_room()
def _has_passed(program: Program, batch: Batch, compare: Compare) -> bool:
    """False if the batch gave little but NaN or noise. The kernel is then checked again at its next use."""
    leeway = _IN_FLOAT64 if program.precision is Precision.DOUBLE else _IN_FLOAT32
    small = _small_batch(program, batch)
    n_compared = 0
    n_cells = 0
    for comparison in compare(small.to(batch.device), small):
        if not comparison.wanted.numel():
            continue
        found, wanted = (table.reshape(_LANES, -1) for table in (comparison.found, comparison.wanted))
        scale = wanted.abs() + _typical_sizes(wanted)
        is_compared = wanted.isfinite()
        if comparison.second_opinion is None:
            allowed = leeway.tolerance * scale
            share_of_lanes = _SHARE_OF_A_STEP
        else:
            own_error = (comparison.second_opinion.reshape(_LANES, -1) - wanted).abs()
            allowed = _allowed_errors(torch.where(is_compared, own_error, torch.nan), scale, leeway)
            share_of_lanes = leeway.lanes
            n_compared += int((allowed < scale)[is_compared].sum())
            n_cells += is_compared.numel()
        is_missed = is_compared & (allowed < torch.inf) & ~((found - wanted).abs() <= allowed)
        if is_missed.sum(0).max() > share_of_lanes * _LANES:
            raise NoKernelError(f"its kernel disagrees with the CPU's on {comparison.subject}")
    return n_compared >= _LEAST_SHARE_COMPARED * n_cells


def _allowed_errors(own_error: Tensor, scale: Tensor, leeway: _Leeway) -> Tensor:
    """(lanes, columns) the tolerance, widened in each column and each lane where the CPU disagrees with itself.

    A column may be mostly rounding error, as the slope in a large nu is in float32. A lane may be ill-conditioned, as
    a regression on a constant series is, or a Kalman filter with next to no noise.
    """
    of_column = torch.where(own_error.isfinite(), own_error, torch.nan).nanquantile(0.9, 0).nan_to_num()
    is_lost = own_error.isnan() & scale.isfinite()
    of_lane = torch.where(is_lost, torch.inf, (own_error / scale).nan_to_num(0.0, torch.inf)).amax(1, keepdim=True)
    return (leeway.tolerance + leeway.times_lane_error * of_lane) * scale + _TIMES_COLUMN_ERROR * of_column


def _typical_sizes(table: Tensor) -> Tensor:
    """(columns,) each column's own scale, so that a wrong one can't hide behind a larger one."""
    size = torch.where(table.isfinite() & (table != 0), table.abs(), torch.nan)
    return size.nanmedian(0).values.nan_to_num() + _NOISE_SHARE * size.nanmedian().nan_to_num(1.0)


def nudged(batch: Batch) -> Batch:
    """The batch with each number changed in its last digits, but for the tensors that hold only whole numbers."""

    def nudge(tensor: Tensor) -> Tensor:
        return tensor if _is_whole(tensor) else tensor * (1 + _NUDGE * (2 * _made_up(*tensor.shape) - 1))

    return Batch(list(map(nudge, batch.inputs)), list(map(nudge, batch.streams)), batch.windows)


def _is_whole(tensor: Tensor) -> bool:
    return bool((tensor == tensor.round()).all())


def _small_batch(program: Program, batch: Batch) -> Batch:
    """A batch on the host, with lanes from all over the real one, each with values and rows of its own.

    A kernel that takes one lane, block, column, row or stride for another then gives other numbers.
    """
    lane = torch.arange(_LANES, device="cpu")

    def spread_over(count: int) -> Tensor:
        return (lane * (count - 1) // (_LANES - 1)).to(batch.device)

    numbers = [tensor.detach() for tensor in batch.inputs if tensor.is_floating_point()]
    inputs = [_varied(tensor[spread_over(len(tensor))].cpu(), lane) for tensor in numbers]
    if program.grouped:
        inputs.append(torch.stack([lane, _LANES - lane], -1))
    if batch.windows is None:
        return Batch(inputs, (), None)

    real = batch.windows[spread_over(len(batch.windows))]
    streams = []
    for stream, windowed in zip(batch.streams, program.windowed, strict=True):
        rows = _rows_of(stream.detach(), real) if windowed and batch.windows.extent.longest else None
        if rows is None or (rows == rows.flatten()[:1]).all():
            rows = _made_up(_ROWS + _LATEST_START, _LANES, *stream.shape[2:]).to(stream.dtype)
        # Lane b gets column -b, and no stride is 1.
        streams.append(torch.stack([rows.flip(1), rows], -1)[..., 0])
    length = (lane + 1) % (_ROWS + 1) if program.ragged else torch.full_like(lane, _ROWS)
    windows = Windows.of(lane.flip(0), lane % (_LATEST_START + 1), length)
    return Batch(inputs, streams, windows.in_groups(_LANES) if program.grouped else windows)


def _rows_of(stream: Tensor, windows: Windows) -> Tensor:
    """(rows, lanes, ...) data from some place in each window, on the host. A short window's rows are repeated."""
    lane = torch.arange(_LANES, device=stream.device)
    offset = torch.arange(_ROWS + _LATEST_START, device=stream.device)[:, None] + windows.length * lane // _LANES
    row = windows.start + offset % windows.length.clamp(min=1)
    return stream[row.clamp(max=len(stream) - 1), windows.column].cpu()


def _made_up(*shape: int) -> Tensor:
    """Numbers between 0 and 1 that follow no simple pattern."""
    return (0.5 + 0.4 * torch.arange(math.prod(shape), dtype=torch.float64, device="cpu").sin()).view(shape)


def _varied(tensor: Tensor, lane: Tensor) -> Tensor:
    """The tensor with each lane's row changed a little. Whole numbers stay whole, as a random state must."""
    lane = lane.double().view(-1, *[1] * (tensor.ndim - 1))
    return tensor + lane % 3 if _is_whole(tensor) else tensor * (1 - 1e-4 * lane)


def by_lane(tables: Sequence[Tensor], program: Program) -> list[Tensor]:
    """A program's results and outputs on the host, each with the lanes as its first axis."""
    count = len(program.results)
    return [table.cpu() for table in (*tables[:count], *(output.transpose(0, 1) for output in tables[count:]))]
