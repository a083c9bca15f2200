"""What NVRTC makes of a kernel: the time it takes, registers, spills, and the instructions for a row of data."""

import re
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from tests import stand_in_driver
from torchvol.engine.cuda import nvrtc
from torchvol.engine.program import Precision


class Built(NamedTuple):
    """`spilled` is the bytes of all the stores that its code makes for want of registers."""

    cubin: bytes
    seconds: float
    registers: int
    spilled: int


def compiled(kernel, architecture, cuda_version=stand_in_driver.CUDA_VERSION):
    """From nothing, with the options that torchvol uses."""
    compiler = nvrtc.Compiler(cuda_version)
    began = time.perf_counter()
    cubin, log = compiler.compile(kernel.source, [*kernel.options, "--ptxas-options=-v"], architecture)
    seconds = time.perf_counter() - began
    return Built(
        cubin, seconds, *(int(re.search(word, log)[1]) for word in (r"(\d+) registers", r"(\d+) bytes spill stores"))
    )


def instructions_a_row(cubin):
    """Of a kernel that makes one pass over one stream of numbers: the length of its unrolled loop, for each load."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.cubin").write_bytes(cubin)
        command = [stand_in_driver.nvidia_file("bin/nvdisasm"), "--print-code", Path(folder, "kernel.cubin")]
        listing = subprocess.check_output(command, text=True)
    instructions, labels, loops = [], {}, []
    for line in listing.splitlines():
        if label := re.match(r"(\.L\w+):", line):
            labels[label[1]] = len(instructions)
        elif re.match(r"\s+/\*[0-9a-f]+\*/", line):
            instructions.append(line)
            if (jump := re.search(r"BRA.*`\((\.L\w+)\)", line)) and jump[1] in labels:
                loops.append((labels[jump[1]], len(instructions)))
    innermost = [(a, b) for a, b in loops if not any(a <= c and d < b for c, d in loops)]
    rows, length = max((sum("LDG.E.CONSTANT" in line for line in instructions[a:b]), b - a) for a, b in innermost)
    return length / rows


def float32_search(kernels):
    """Of a fit's kernels, that of the model's own search, and not of a simpler model that starts it."""
    searches = [kernel for kernel in kernels if kernel.programs[0].precision is Precision.MIXED]
    return max(searches, key=lambda kernel: len(kernel.source))
