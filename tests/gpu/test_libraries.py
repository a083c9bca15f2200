"""How NVIDIA's libraries are found. The made-up files have the names and places of the real ones."""

import ctypes
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from torchvol.engine.cuda import libraries
from torchvol.engine.cuda.libraries import NoKernelError


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """`machine(platform, *files)` makes up a system with those files. It lists what is then loaded."""

    def made_up(platform, *files, known_to_the_system=()):
        loaded = []

        def load(name):
            is_there = Path(name).is_absolute() and Path(name).read_bytes() != b"damaged"
            if not is_there and name not in known_to_the_system:
                raise OSError(f"{Path(name).name}: cannot open")
            loaded.append(Path(name).relative_to(tmp_path).as_posix() if is_there else name)

        for file in files:
            (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / file).touch()
        system = SimpleNamespace(platform=platform, path=["", str(tmp_path / "user")], prefix=str(tmp_path / "conda"))
        monkeypatch.setattr(libraries, "sys", system)
        monkeypatch.setattr(libraries, "torch", SimpleNamespace(__file__=str(tmp_path / "site/torch/__init__.py")))
        monkeypatch.setattr(libraries, "ctypes", SimpleNamespace(CDLL=load))
        monkeypatch.delenv("CUDA_HOME", raising=False)
        monkeypatch.setenv("CUDA_PATH", str(tmp_path / "toolkit"))
        return loaded

    return made_up


@pytest.mark.parametrize(
    ("platform", "version", "folder", "names"),
    [
        ("linux", "13.0", "site/nvidia/cu13/lib", ["libnvrtc-builtins.so.13.0", "libnvrtc.so.13"]),
        ("linux", "12.4", "site/nvidia/cuda_nvrtc/lib", ["libnvrtc-builtins.so.12.4", "libnvrtc.so.12"]),
        ("linux", "11.8", "user/nvidia/cuda_nvrtc/lib", ["libnvrtc-builtins.so.11.8", "libnvrtc.so.11.2"]),
        ("linux", "12.6", "conda/lib", ["libnvrtc-builtins.so.12.6", "libnvrtc.so.12"]),
        ("linux", "12.8", "toolkit/lib64", ["libnvrtc-builtins.so.12.8", "libnvrtc.so.12"]),
        ("win32", "13.0", "site/torch/lib", ["nvrtc-builtins64_130.dll", "nvrtc64_130_0.dll"]),
        ("win32", "12.4", "site/torch/lib", ["nvrtc-builtins64_124.dll", "nvrtc64_120_0.dll"]),
        ("win32", "11.8", "site/torch/lib", ["nvrtc-builtins64_118.dll", "nvrtc64_112_0.dll"]),
        ("win32", "13.0", "site/nvidia/cu13/bin/x86_64", ["nvrtc-builtins64_130.dll", "nvrtc64_130_0.dll"]),
        ("win32", "12.6", "conda/Library/bin", ["nvrtc-builtins64_126.dll", "nvrtc64_120_0.dll"]),
        ("win32", "13.0", "toolkit/bin/x64", ["nvrtc-builtins64_130.dll", "nvrtc64_130_0.dll"]),
    ],
)
def test_nvrtc_is_loaded_after_its_builtins(platform, version, folder, names, machine):
    files = [f"{folder}/{name}" for name in names]
    loaded = machine(platform, *files, f"{folder}/libnvrtc-builtins.alt.so.13.0", f"{folder}/nvrtc64_130_0.alt.dll")
    libraries.load_nvrtc(version)
    assert loaded == files


def test_pytorchs_own_version_and_copy_come_first_unless_that_is_damaged(machine, tmp_path):
    own, other = "site/nvidia/cuda_nvrtc/lib/libnvrtc.so.12", "toolkit/lib64/libnvrtc.so.12"
    loaded = machine("linux", own, other, "site/nvidia/cu13/lib/libnvrtc.so.13")
    libraries.load_nvrtc("12.6")
    (tmp_path / own).write_bytes(b"damaged")
    libraries.load_nvrtc("12.6")
    assert loaded == [own, other]


@pytest.mark.parametrize(
    ("platform", "names"),
    [("linux", ["libcuda.so.1", "libnvrtc.so.12"]), ("win32", ["nvcuda.dll", "nvrtc64_120_0.dll"])],
)
def test_the_system_is_asked_by_name_and_a_library_that_is_missing_is_named(platform, names, machine):
    loaders = libraries.load_driver, lambda: libraries.load_nvrtc("12.4")
    for load, name in zip(loaders, names, strict=True):
        loaded = machine(platform, known_to_the_system=[name])
        load()
        assert loaded == [name]
        machine(platform)
        with pytest.raises(NoKernelError, match=f"{name} could not be loaded"):
            load()


@pytest.mark.skipif(sys.platform != "linux", reason="it asks the C library")
def test_a_function_that_a_library_lacks_is_named():
    with pytest.raises(NoKernelError, match="too old to have the function cuInit"):
        libraries.declared(ctypes.CDLL("libm.so.6"), {"cuInit": []}, "the driver")
