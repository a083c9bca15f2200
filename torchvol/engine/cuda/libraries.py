"""Finds NVIDIA's two libraries, the driver and the compiler NVRTC, and names the ways in which a GPU's kernel fails."""

import ctypes
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch


class NoKernelError(Exception):
    """The GPU can't run this kernel, or must not be trusted with it. Its memory is sound, so the CPU can step in."""


class NoRoomError(NoKernelError):
    """The GPU lacks the memory just now, which says nothing against the kernel."""


class GpuLostError(RuntimeError, OSError):
    """The GPU has failed, and what it held is gone. As with PyTorch's CUDA errors, only a new process can use it."""


def load_driver() -> ctypes.CDLL:
    """The driver's library, which its installer puts where the system looks."""
    name = "nvcuda.dll" if _is_windows() else "libcuda.so.1"
    try:
        return ctypes.CDLL(name)
    except OSError as error:
        raise NoKernelError(f"NVIDIA's driver {name} could not be loaded ({error})") from error


def load_nvrtc(cuda_version: str) -> ctypes.CDLL:
    """The NVRTC for a version of CUDA, such as "12.4". PyTorch's own copy comes before any other."""
    major = int(cuda_version.partition(".")[0])
    # All releases from 11.2 to 11.8 go by the name of the first.
    if _is_windows():
        name = f"nvrtc64_{112 if major == 11 else 10 * major}_0.dll"
        builtins = f"nvrtc-builtins64_{major}*.dll"
    else:
        name = f"libnvrtc.so.{11.2 if major == 11 else major}"
        builtins = f"libnvrtc-builtins.so.{major}*"
    failures = []
    found = [folder / name for folder in _nvrtc_folders(major) if os.path.isfile(folder / name)]
    for path in [*found, Path(name)]:
        try:
            # NVRTC later asks for this companion by its bare name, which the system finds only if it is loaded.
            for companion in path.parent.glob(builtins) if path in found else ():
                ctypes.CDLL(str(companion))
            return ctypes.CDLL(str(path))
        except OSError as error:
            failures.append(error)
    raise NoKernelError(
        f"NVIDIA's compiler {name} could not be loaded ({failures[0]}). "
        "It comes with PyTorch's CUDA builds, so installing PyTorch again should bring it back"
    )


def declared(library: ctypes.CDLL, signatures: Mapping[str, list[Any]], title: str) -> dict[str, Any]:
    """The library's functions by name. Without the types of their arguments, ctypes would cut pointers to 32 bits."""
    functions = {}
    for name, argument_types in signatures.items():
        try:
            functions[name] = library[name]
        except AttributeError:
            raise NoKernelError(f"{title} is too old to have the function {name}") from None
        functions[name].argtypes = argument_types
    return functions


def _is_windows() -> bool:
    return sys.platform == "win32"


def _nvrtc_folders(major: int) -> list[Path]:
    """Where PyTorch's wheels, NVIDIA's wheels, conda and the CUDA toolkit put it, in that order."""
    package = Path(torch.__file__).parent
    sites = [str(package.parent), *sys.path]
    wheels = [Path(site, "nvidia", name) for site in sites for name in (f"cu{major}", "cuda_nvrtc")]
    toolkits = [Path(os.environ[name]) for name in ("CUDA_HOME", "CUDA_PATH") if os.environ.get(name)]
    inside = ("bin", "bin/x64", "bin/x86_64") if _is_windows() else ("lib", "lib64")
    roots = [*wheels, Path(sys.prefix), Path(sys.prefix, "Library"), *toolkits]
    return list(dict.fromkeys([package / "lib", *((root / folder).absolute() for root in roots for folder in inside)]))
