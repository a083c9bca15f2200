"""Programs as a CUDA kernel that is called with tensors, in launches that fit the GPU's memory and stay short."""

import bisect
import contextlib
import functools
import math
from array import array
from collections.abc import Iterator, Sequence
from ctypes import c_void_p

import torch
from torch import Tensor

from torchvol.engine.backend import remember
from torchvol.engine.cuda import emit
from torchvol.engine.cuda.driver import Gpu, gpu_at
from torchvol.engine.cuda.duration import Work, Workload
from torchvol.engine.cuda.libraries import NoKernelError, NoRoomError
from torchvol.engine.program import Arguments, Program
from torchvol.engine.windows import Windows

# In seconds. Ctrl-C waits for a launch to end, and the watchdog of Windows ends one after 2 seconds.
LONGEST_LAUNCH = 0.2
_LONGEST_UNDER_A_WATCHDOG = 1.0
# The share of a GPU's free memory that the tapes may take. Tapes of fewer bytes than the second are never cut up.
_TAPE_SHARE = 0.25
_SMALL_TAPE = 1 << 26


class CudaKernel:
    """One program, or the objective and the step of a cycle.

    Attributes:
        faults: For each GPU on which the kernel was checked, what was wrong with it, or None.
    """

    def __init__(self, programs: Sequence[Program], source: str) -> None:
        self.programs = programs
        self.source = source
        self.options = emit.compiler_options(programs)
        self.faults: dict[Gpu, str | None] = {}
        self._functions: dict[Gpu, c_void_p] = {}
        self._lanes_in_a_block = 1 if programs[0].grouped else emit.BLOCK

    @classmethod
    def of(cls, programs: Sequence[Program]) -> "CudaKernel":
        """A step that is traced again gives the same source, and so gets the kernel that was built and checked."""
        source = emit.emit_source(programs)
        key = (source, programs[0].graph.is_exact, programs[0].ragged)
        return remember(key, lambda: cls(programs, source))

    def function_on(self, gpu: Gpu) -> c_void_p:
        """The driver's handle of the kernel, which is compiled and loaded at the first call."""
        if gpu not in self._functions:
            self._functions.setdefault(gpu, gpu.load(self.source, self.options, emit.NAME))
        return self._functions[gpu]

    def work(self, windows: Windows | None) -> Work:
        """What a thread does in one trip."""
        if windows is None:
            return self._workload.of_a_thread(0, 1)
        return self._workload.of_a_thread(windows.extent.longest, windows.extent.largest_group)

    @functools.cached_property
    def _workload(self) -> Workload:
        return Workload(self.programs)

    def __call__(
        self,
        given: Sequence[Arguments],
        lanes: int,
        windows: Windows | None,
        going: Tensor | None = None,
        trips: int = 1,
        cut_up: bool = False,
    ) -> None:
        """Run the programs for every lane: once, or in a cycle while its `going` is positive, at most `trips` times.

        A cycle that might be long is cut into launches of a few trips. Between them the host waits for the GPU, and
        so sees a Ctrl-C, and it learns which lanes are still going. The first-use check has its small batch `cut_up`
        as a large one would be: by lanes, and into single trips.
        """
        device = given[0].inputs[0].device if windows is None else windows.length.device
        gpu = gpu_at(device)
        function = self.function_on(gpu)
        work = self.work(windows)
        rows = 0 if windows is None else windows.extent.longest
        if gpu.hardware.has_watchdog and work.seconds(1, gpu.hardware) > _LONGEST_UNDER_A_WATCHDOG:
            raise NoKernelError(
                f"the system limits its kernels' time, and one pass over {rows:,} rows would be too long"
            )

        doubles, floats = self._tape_lengths(rows)
        blocks = _blocks_in_a_launch(self._blocks_for(lanes), work, 8 * doubles + 4 * floats, gpu)
        if cut_up:
            blocks = math.ceil(blocks / 2)
        with out_of_memory_as_no_room():
            double_tapes = torch.empty(blocks * emit.BLOCK * doubles, dtype=torch.float64, device=device)
            float_tapes = torch.empty(blocks * emit.BLOCK * floats, dtype=torch.float32, device=device)
        words = [double_tapes.data_ptr(), float_tapes.data_ptr(), doubles, floats, lanes, _address(going)]
        words += map(_address, (None,) * 3 if windows is None else windows.contiguous)
        for program, arguments in zip(self.programs, given, strict=True):
            words += arguments.words(program)

        live = None
        n_live = lanes
        lanes_in_a_launch = blocks * self._lanes_in_a_block
        while n_live:
            seconds_of_a_trip = work.seconds(min(blocks, self._blocks_for(n_live)), gpu.hardware)
            trips_now = 1 if cut_up else min(trips, max(1, int(LONGEST_LAUNCH / seconds_of_a_trip)))
            for first in range(0, n_live, lanes_in_a_launch):
                if first:
                    torch.cuda.current_stream(device).synchronize()
                stop = min(first + lanes_in_a_launch, n_live)
                launched = array("q", [first, stop, _address(live), trips_now, *words])
                gpu.launch(function, self._blocks_for(stop - first), emit.BLOCK, launched)
            trips -= trips_now
            if going is None or not trips:
                return
            live = going.nonzero().flatten()
            n_live = len(live)

    def _blocks_for(self, lanes: int) -> int:
        return math.ceil(lanes / self._lanes_in_a_block)

    def _tape_lengths(self, rows: int) -> list[int]:
        """How many float64 and float32 values a thread keeps. The programs of a cycle use the same tape in turn."""
        return [
            max(emit.tape_length(program, rows, single=single) for program in self.programs) for single in (False, True)
        ]


@contextlib.contextmanager
def out_of_memory_as_no_room() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        # Outside its own allocator, PyTorch reports it as any other error of CUDA.
        if not isinstance(error, torch.OutOfMemoryError) and "out of memory" not in str(error):
            raise
        raise NoRoomError("its memory is full") from error


def _address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()


def _blocks_in_a_launch(blocks: int, work: Work, tape_bytes: int, gpu: Gpu) -> int:
    """As many of the blocks as have room for each thread's tape, and can make one trip in a launch's time."""
    hardware = gpu.hardware
    # A pass over a window can't be cut. If one block alone is too slow, as many may run as take no longer together.
    allowed = max(LONGEST_LAUNCH, work.seconds(1, hardware))
    if work.seconds(blocks, hardware) > allowed:
        blocks = bisect.bisect_right(range(1, blocks), allowed, key=lambda count: work.seconds(count, hardware))
    bytes_of_a_block = emit.BLOCK * tape_bytes
    if blocks * bytes_of_a_block <= _SMALL_TAPE:
        return blocks
    unused = torch.cuda.memory_reserved(gpu.device) - torch.cuda.memory_allocated(gpu.device)
    free = torch.cuda.mem_get_info(gpu.device)[0] + unused
    return min(blocks, max(1, int(_TAPE_SHARE * free) // bytes_of_a_block))
