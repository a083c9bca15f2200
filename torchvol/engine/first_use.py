"""The small case on which a GPU's kernel must match the CPU's kernel of the same program before it is used."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchvol.engine.cuda.emit import BLOCK
from torchvol.engine.modes import plain_autograd
from torchvol.engine.program import Precision, Program
from torchvol.engine.windows import Windows
from torchvol.progress import explained_if_long

_LANES = BLOCK + 3
_STEPS = 6
# A cycle takes differences of gradients, which lose half their digits. In float32 some lose nearly all.
_TOLERANCE = 1e-5
_TOLERANCE_OF_A_CYCLE = 1e-4
_TOLERANCE_IN_FLOAT32 = 0.02
_LEAST_SHARE_IN_FLOAT32 = 0.9

# From inputs, streams, windows and whether to use the GPU's kernel, everything that the kernel computes.
Run = Callable[[Sequence[Tensor], Sequence[Tensor], Windows | None, bool], Sequence[Tensor]]


class Case(NamedTuple):
    """The arguments of a real call: (B, ...) inputs, and (T, N, ...) streams with a window for each lane."""

    inputs: Sequence[Tensor]
    streams: Sequence[Tensor]
    windows: Windows | None

    @property
    def is_empty(self) -> bool:
        has_no_rows = self.windows is not None and not (len(self.windows) and self.windows.extent.longest)
        return has_no_rows or not all(map(len, self.inputs))

    @property
    def kind(self) -> tuple[torch.device, bool]:
        """A case on one column can't show that a kernel finds the others."""
        if self.windows is None:
            return self.inputs[0].device, False
        return self.windows.length.device, self.windows.extent.columns > 1


@plain_autograd()
def find_fault(programs: Sequence[Program], case: Case, run: Run) -> str | None:
    """What is wrong with the GPU's kernel of these programs, if anything."""
    small = _small_case(programs[0], case)
    expected = [tensor.cpu() for tensor in run(*_on_host(programs[0], small), False)]
    try:
        with explained_if_long("compiling a large kernel for the GPU. It is then cached"):
            found = [tensor.cpu() for tensor in run(*small, True)]
    except ImportError:
        return "Triton is not installed"
    except Exception as error:  # Triton and the driver raise errors of many types.
        return f"its GPU kernel could not be built ({type(error).__name__}: {str(error)[:200]})"
    if all(_agrees(mine, theirs, programs) for mine, theirs in zip(found, expected, strict=True)):
        return None
    return "its GPU kernel disagrees with the CPU's"


def _small_case(program: Program, case: Case) -> Case:
    """More than a block of lanes from all over the batch, each with values and rows of its own.

    A kernel that takes one lane, block, column or start for another then gives other numbers.
    """
    lane = torch.arange(_LANES, device=case.kind[0])

    def spread_over(count: int) -> Tensor:
        return lane * (count - 1) // (_LANES - 1)

    def made_up(*shape: int) -> Tensor:
        return torch.arange(math.prod(shape), dtype=torch.float64, device=lane.device).sin().view(shape)

    inputs = [
        _varied(tensor.detach()[spread_over(len(tensor))], lane) for tensor in case.inputs if tensor.is_floating_point()
    ]
    inputs += [made_up(_LANES, *shape) for shape in program.inputs[len(inputs) :]]
    if program.grouped:
        inputs.append(torch.stack([lane, _LANES - lane], -1))
    if case.windows is None:
        return Case(inputs, (), None)

    windows = case.windows[spread_over(len(case.windows))]
    length = windows.length.clamp(max=_STEPS - lane % 2 * windows.ragged)
    start = windows.start + (windows.length - length) * (lane % 3) // 2
    streams = [stream.detach() for stream in case.streams]
    streams += [made_up(_STEPS, _LANES, *shape) for shape in program.streams[len(streams) :]]
    return Case(inputs, streams, Windows.of(windows.column, start, length))


def _varied(tensor: Tensor, lane: Tensor) -> Tensor:
    """Whole numbers stay whole, since a random generator's state is exact only then."""
    lane = lane.double().view(-1, *[1] * (tensor.ndim - 1))
    return tensor + lane % 3 if (tensor == tensor.round()).all() else tensor * (1 - 1e-4 * lane)


def _on_host(program: Program, small: Case) -> Case:
    """A copy in which each lane has its rows in a column of its own."""
    inputs = [tensor.cpu().clone() for tensor in small.inputs]
    if small.windows is None:
        return Case(inputs, (), None)
    streams = [
        (small.windows.gather(stream) if windowed else stream).cpu()
        for stream, windowed in zip(small.streams, program.windowed, strict=True)
    ]
    return Case(inputs, streams, Windows.leading(small.windows.length.cpu()))


def _agrees(found: Tensor, wanted: Tensor, programs: Sequence[Program]) -> bool:
    finite = wanted.isfinite()
    found = found[finite]
    wanted = wanted[finite]
    if not len(wanted):
        return True
    tolerance = _TOLERANCE if len(programs) == 1 else _TOLERANCE_OF_A_CYCLE
    least_share = 1.0
    if programs[0].precision is not Precision.DOUBLE:
        tolerance = _TOLERANCE_IN_FLOAT32
        least_share = _LEAST_SHARE_IN_FLOAT32
    is_close = torch.isclose(found, wanted, tolerance, tolerance / 100 * (1 + float(wanted.abs().median())))
    return int(is_close.sum()) >= least_share * len(wanted)
