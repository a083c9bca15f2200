"""The small case on which a GPU kernel must match eager PyTorch before it is used."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchvol.engine.cuda.emit import BLOCK
from torchvol.engine.modes import plain_autograd
from torchvol.engine.windows import Windows
from torchvol.progress import explained_if_long

_LANES, _STEPS = BLOCK + 3, 6

# From inputs, windows and whether to use the kernel, everything that the kernel computes.
Run = Callable[[list[Tensor], Windows, bool], Sequence[Tensor]]


@plain_autograd()
def find_fault(inputs: Sequence[Tensor], windows: Windows | None, run: Run) -> str | None:
    """What is wrong with the kernel, if anything."""
    if windows is None:
        windows = Windows.whole(1, len(inputs[0]), inputs[0].device)
    # A checkpoint must not count these tensors among those that it will compute again.
    with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved):
        return _compare(_small_case(inputs, windows), run)


def _compare(case: tuple[list[Tensor], Windows], run: Run) -> str | None:
    expected = run(*case, False)
    try:
        with explained_if_long("compiling a large kernel for the GPU. It is then cached"):
            pairs = list(zip(run(*case, True), expected, strict=True))
        agree = all(_agrees(found.detach(), wanted.detach().double()) for found, wanted in pairs)
    except ImportError:
        return "Triton is not installed"
    except Exception as error:  # Triton and the driver raise errors of many types.
        return f"its GPU kernel could not be built ({type(error).__name__}: {str(error)[:200]})"
    return None if agree else "its GPU kernel disagrees with eager PyTorch"


def _small_case(inputs: Sequence[Tensor], windows: Windows) -> tuple[list[Tensor], Windows]:
    """More than a block of lanes from all over the batch, each with values and rows of its own.

    A kernel that takes one lane, block, column or start for another then gives other numbers.
    """
    lane = torch.arange(_LANES, device=windows.length.device)
    chosen = lane * (len(windows) - 1) // (_LANES - 1)
    shrink = 1 - 1e-5 * lane.double()
    inputs = [tensor.detach()[chosen] * shrink.view(-1, *[1] * (tensor.ndim - 1)) for tensor in inputs]
    windows = windows[chosen]
    length = windows.length.clamp(max=_STEPS - lane % 2 * windows.ragged)
    start = windows.start + (windows.length - length) * (lane % 3) // 2
    return inputs, Windows(windows.column, start, length, windows.ragged)


def _agrees(found: Tensor, wanted: Tensor) -> bool:
    """Where eager gives NaN or infinity, a kernel that folded a zero away may rightly differ."""
    finite = wanted.isfinite()
    found, wanted = found[finite], wanted[finite]
    return not len(wanted) or torch.allclose(found, wanted, rtol=1e-7, atol=1e-9 * (1 + float(wanted.abs().median())))
