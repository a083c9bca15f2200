"""A stand-in for NVIDIA's driver library, which runs a kernel's own source on the CPU. g++ builds both.

`driver.cpp` is the library, and `shim.h` makes CUDA C into C++. Builds are kept beside the other compiled kernels.
"""

import ctypes
import functools
import hashlib
import importlib.util
import os
import platform
import re
import shutil
import struct
import subprocess
import sys
import tempfile
from ctypes import c_char_p, c_int, c_void_p
from pathlib import Path

from torchvol.engine.cuda import emit, nvrtc

# That of the NVRTC and the headers in constraints.txt.
CUDA_VERSION = "13.0"
_HERE = Path(__file__).parent
_BUILDS = _HERE.parents[1] / ".pytest_cache" / "stand_in"
# The process must then have loaded the sanitizer's library first.
_SANITIZER = ["-fsanitize=address", "-g"] if "libasan" in os.environ.get("LD_PRELOAD", "") else []
# Optimizing a source of more lines would take longer than the tests run it for.
_MOST_LINES_OPTIMIZED = 6000


def nvidia_file(name):
    """A file of NVIDIA's wheels, such as "include/cuda.h", or None."""
    spec = importlib.util.find_spec("nvidia")
    paths = [Path(folder, "cu13", name) for folder in (spec.submodule_search_locations if spec else ())]
    return next((path for path in paths if path.exists()), None)


def what_is_missing():
    """Why there can be no stand-in here, or None."""
    if sys.platform != "linux" or not shutil.which("g++"):
        return "the stand-in for a GPU needs Linux and g++"
    return (
        None if nvidia_file("include/cuda.h") else "the stand-in for a GPU needs NVIDIA's headers, from the dev extra"
    )


@functools.cache
def header():
    return nvidia_file("include/cuda.h").read_text("utf-8")


@functools.cache
def error_codes():
    """Each of cuda.h's errors, by name."""
    return {name: int(code) for name, code in re.findall(r"^\s+(CUDA_ERROR_\w+)\s*= (\d+)", header(), re.MULTILINE)}


def built(source, *flags):
    """The path of a shared library that g++ made of this C++."""
    flags = ["-std=c++17", "-shared", "-fPIC", "-pipe", *_SANITIZER, *flags]
    path = _BUILDS / f"{hashlib.sha256(repr((flags, source)).encode()).hexdigest()[:32]}.so"
    if not path.exists():
        _BUILDS.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=_BUILDS) as folder:
            partial = Path(folder, path.name)
            command = ["g++", *flags, "-x", "c++", "-", "-o", partial]
            environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
            done = subprocess.run(command, input=source, env=environment, capture_output=True, text=True, check=False)
            assert not done.returncode, done.stderr[:2000]
            partial.replace(path)
    return path


@functools.cache
def library():
    errors = " ".join(f"ERROR({name})" for name in error_codes())
    source = f"#define EVERY_ERROR {errors}\n" + (_HERE / "driver.cpp").read_text("utf-8")
    loaded = ctypes.CDLL(built(source, "-O1", "-Wall", "-Werror", f"-I{nvidia_file('include')}"))
    loaded.stand_in_offer.argtypes = [c_char_p, c_int, c_char_p, c_int, c_int, c_int]
    loaded.stand_in_place.argtypes = [c_void_p, c_int]
    loaded.stand_in_use_stream.argtypes = [c_int, c_void_p]
    return loaded


def _built_for_the_cpu(source, options):
    """As NVRTC does unless told not to, g++ fuses products with sums, though only where it optimizes."""
    can_fuse = platform.machine() != "x86_64" or " fma " in Path("/proc/cpuinfo").read_text("utf-8")
    flags = ["-O0"]
    if source.count("\n") <= _MOST_LINES_OPTIMIZED:
        flags = ["-O1", "-fexpensive-optimizations", "-fno-math-errno"]
        flags += ["-mfma"] if can_fuse and platform.machine() == "x86_64" else []
    flags.append("-ffp-contract=off" if "--fmad=false" in options else "-ffp-contract=fast")
    return built(f"{(_HERE / 'shim.h').read_text('utf-8')}{source}OFFER_TO_THE_DRIVER({emit.NAME})\n", *flags)


def architecture_of(cubin):
    """From the flags in its ELF header, whose layout changed with version 8 of NVIDIA's ABI."""
    (flags,) = struct.unpack_from("<I", cubin, 48)
    return (flags >> 8 if cubin[8] >= 8 else flags) & 0xFF


class Compiler(nvrtc.Compiler):
    """Gives the driver each source, built for the CPU, along with the cubin.

    NVRTC is slow, so without `real_cubins` a token takes the cubin's place. `edit` changes each source first.
    """

    def __init__(self, real_cubins, edit):
        super().__init__(CUDA_VERSION)
        self._real_cubins = real_cubins
        self._edit = edit or str

    def cubin(self, source, options, architecture):
        source = self._edit(source)
        cubin = super().cubin(source, options, architecture) if self._real_cubins else None
        path = os.fsencode(_built_for_the_cpu(source, options))
        if cubin is None:
            cubin = b"%d %s\0" % (architecture, path)
        else:
            architecture = architecture_of(cubin)
        library().stand_in_offer(
            cubin, len(cubin), path, architecture, "__syncthreads" in source, "--ftz=true" in options
        )
        return cubin
