"""The shell scripts on other people's machines."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the stand-in programs are shell scripts")

OLD_PYTHON = '#!/bin/sh\n[ "$1" = --version ] && echo Python 3.9.6 || exit 1\n'
# It makes an environment as Windows' Python does, whose programs only say how they were called.
WINDOWS_PYTHON = """#!/bin/sh
if [ "$2" = venv ]; then
    mkdir -p "$3/Scripts"
    printf '#!/bin/sh\\necho "$0 $*"\\n' >"$3/Scripts/python"
    chmod +x "$3/Scripts/python"
fi
"""


@pytest.fixture
def run_tests_with(tmp_path):
    """Runs a copy of scripts/test, where these are the first programs on the path."""
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    for name in ("pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)

    def run(programs, **variables):
        for name, text in programs.items():
            (tmp_path / name).write_text(text, "utf-8")
            (tmp_path / name).chmod(0o755)
        environment = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", **variables}
        return subprocess.run([tmp_path / "scripts/test"], env=environment, capture_output=True, text=True, check=False)

    return run


def test_an_old_python_is_named_and_leaves_nothing_behind(run_tests_with, tmp_path):
    done = run_tests_with({"python3": OLD_PYTHON}, PYTHON="python3")
    assert done.returncode == 2
    assert "needs Python 3.11 or later, but python3 is Python 3.9.6" in done.stderr
    assert not (tmp_path / ".venv").exists()


def test_a_newer_python_is_found_and_so_are_programs_in_windows_folder(run_tests_with):
    done = run_tests_with({"python3": OLD_PYTHON, "python": WINDOWS_PYTHON})
    assert done.returncode == 0
    assert ".venv/Scripts/python -m pytest" in done.stdout


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is not a clone")
def test_a_checkout_for_windows_changes_no_script_and_no_saved_sample(tmp_path):
    settings = ["-c", "core.autocrlf=true", "-c", "core.eol=crlf"]
    subprocess.run(["git", *settings, "checkout-index", "--all", f"--prefix={tmp_path}/"], cwd=ROOT, check=True)
    scripts = [tmp_path / ".ci/run", *(path for path in (tmp_path / "scripts").rglob("*") if path.is_file())]
    assert [path.name for path in scripts if b"\r" in path.read_bytes()] == []
    samples = list((tmp_path / "tests/io").rglob("manifest.json"))
    assert samples
    assert all(path.read_bytes() == (ROOT / path.relative_to(tmp_path)).read_bytes() for path in samples)
