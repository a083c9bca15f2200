"""The source keeps to its layers and its style."""

import ast
import gc
import graphlib
import re
import shutil
import subprocess
import weakref

import numpy as np
import pytest

import torchvol as tv
from tests.support import ROOT

MODEL_FOLDERS = ["dcc", "panel", "stochastic", "rates", "regimes", "realized", "garch", "curves"]
BELOW_MODELS = ["base", "report", "evaluation", "storage", "jobs", "forecasting", "training", "fitting", "core"]
BELOW_MODELS += ["optim", "engine", "reading", "datasets", "data", "progress", "locks", "errors"]
BELOW_MODELS += ["choices", "version"]
LAYERS = ["__main__", "cli", "__init__", "typing", "api", "backtesting", "money", "models"]
LAYERS += [f"models.{name}" for name in MODEL_FOLDERS]
LAYERS += BELOW_MODELS
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in (ROOT / "torchvol").rglob("*.py")
}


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


def words_in_code(tree):
    """Those of names and of strings. Docstrings may give examples."""
    docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and id(node) not in docstrings:
            yield from re.findall(r"\w+", node.value)
        yield from (getattr(node, key) for key in ("id", "attr", "name") if isinstance(getattr(node, key, None), str))


def test_nothing_below_the_models_names_one():
    classes = {
        name for name in tv.__all__ if getattr(getattr(tv, name), "__module__", "").startswith("torchvol.models")
    }
    assert {"GARCH", "DCC", "Posterior"} <= classes
    below = {name: tree for name, tree in SOURCES.items() if layer_of(name) in BELOW_MODELS}
    assert {name: found for name, tree in below.items() if (found := classes & set(words_in_code(tree)))} == {}


@pytest.mark.skipif(not (ROOT / ".git").exists() or not shutil.which("git"), reason="it needs a clone, and git")
def test_git_ignores_no_source_file():
    """The wheel, and ruff, leave out what git ignores, even if it is committed."""
    files = [str(path) for folder in ("torchvol", "tests", "scripts") for path in (ROOT / folder).rglob("*.py")]
    found = subprocess.run(["git", "check-ignore", "--no-index", *files], cwd=ROOT, capture_output=True, check=False)
    assert (found.returncode, found.stdout) == (1, b"")


def leaves_the_encoding_to_the_system(node):
    if not isinstance(node, ast.Call) or not isinstance(node.func, ast.Attribute):
        return False
    return len(node.args) + len(node.keywords) == {"read_text": 0, "write_text": 1}.get(node.func.attr)


def test_text_files_are_read_and_written_in_a_stated_encoding():
    """Windows would take its old code page."""
    paths = [path for folder in ("torchvol", "tests", "scripts") for path in (ROOT / folder).rglob("*.py")]
    trees = {path: ast.parse(path.read_text("utf-8")) for path in paths}
    found = [
        f"{path}:{node.lineno}"
        for path, tree in trees.items()
        for node in ast.walk(tree)
        if leaves_the_encoding_to_the_system(node)
    ]
    assert found == []


def test_a_warning_keeps_none_of_its_callers_memory():
    """A cycle among frames would hold a GPU's tensors until the collector came by."""

    def fit_with_a_warning():
        returns = np.column_stack([np.sin(np.arange(99.0)), np.ones(99)])
        with pytest.warns(tv.EstimationWarning):
            tv.Constant().fit(returns.copy())
        return weakref.ref(returns)

    gc.disable()
    try:
        assert [fit_with_a_warning() for _ in range(2)][-1]() is None
    finally:
        gc.enable()
