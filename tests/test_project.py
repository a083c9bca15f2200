"""The docs' examples run, and imports point one way."""

import ast
import contextlib
import graphlib
import re
import subprocess
import sys
import types

import pytest

import torchvol as tv
from tests.support import ROOT

PAGES = [
    page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))) if "```python\n" in page.read_text()
]
FAMILIES = ["dcc", "stochastic", "rates", "regimes", "realized", "garch", "curves"]
BELOW_MODELS = ["base", "report", "evaluation", "backtesting", "storage", "forecasting", "training", "fitting", "core"]
BELOW_MODELS += ["optim", "engine", "reading", "datasets", "data", "progress", "errors", "choices", "version"]
LAYERS = ["__main__", "cli", "__init__", "typing", "api", "models", *(f"models.{name}" for name in FAMILIES)]
LAYERS += BELOW_MODELS
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in (ROOT / "torchvol").rglob("*.py")
}


@pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")
@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=() if page.parent == ROOT else pytest.mark.slow, id=page.name) for page in PAGES]
)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    monkeypatch.chdir(tmp_path)
    for code in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(code, str(page), "exec"), vars(module))
    printed = capsys.readouterr().out
    assert printed.strip()
    assert "failed" not in printed


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in tv.__all__ if not re.search(rf"`(tv\.)?{name}\b", reference)] == []


def layer_of(module):
    package, *rest = module.split(".")[1:]
    return f"models.{rest[0]}" if package == "models" and rest[0] != "__init__" else package


def imports_of(tree):
    """The package's own modules that are imported anywhere in this one."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                member = f"{node.module}.{alias.name}"
                found.add(member if {member, f"{member}.__init__"} & SOURCES.keys() else node.module)
    return {name for target in found for name in (target, f"{target}.__init__") if name in SOURCES}


def test_imports_point_down_the_layers_and_have_no_cycles():
    imports = {name: imports_of(tree) for name, tree in SOURCES.items()}
    upward = [
        f"{name} imports {target}"
        for name, targets in imports.items()
        for target in targets
        if LAYERS.index(layer_of(name)) > LAYERS.index(layer_of(target))
    ]
    assert upward == []
    graphlib.TopologicalSorter(imports).prepare()


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is not a clone")
def test_git_ignores_no_source_file():
    """The wheel, and ruff, leave out what git ignores, even if it is committed."""
    files = [str(path) for folder in ("torchvol", "tests", "scripts") for path in (ROOT / folder).rglob("*.py")]
    found = subprocess.run(["git", "check-ignore", "--no-index", *files], cwd=ROOT, capture_output=True, check=False)
    assert (found.returncode, found.stdout) == (1, b"")


@pytest.mark.slow
def test_a_type_checker_knows_each_models_own_result(tmp_path):
    from mypy import api

    lines = ["tv.MSGARCH().fit(0).update(0).durations", "tv.CIR().fix(0, {}).feller", "tv.GARCH().fit(0).durations"]
    (tmp_path / "user.py").write_text("\n".join(["import torchvol as tv", *lines]))
    with contextlib.chdir(ROOT):
        errors = [line for line in api.run([str(tmp_path / "user.py")])[0].splitlines() if ": error:" in line]
    assert len(errors) == 1
    assert "user.py:4" in errors[0]
