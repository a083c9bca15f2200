"""Fits the package and its docstrings to the site's reference, which mkdocstrings makes from the source."""

import inspect
import re
from typing import Any

import griffe

import torchvol


class PublicNames(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        """`torchvol` gives its names on first use, so its source does not show them."""
        for name in torchvol.__all__:
            exported = getattr(torchvol, name)
            if not callable(exported):
                continue
            alias = griffe.Alias(name, f"{exported.__module__}.{name}", parent=pkg)
            pkg.set_member(name, alias)
            # On import, a model's docstring gains the options of its base classes.
            alias.docstring.value = _for_the_site(inspect.getdoc(exported))

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = _for_the_site(obj.docstring.value)


def _for_the_site(docstring: str) -> str:
    """Only a section called "Examples" is set as code."""
    return re.sub(r"(?m)^Example:$", "Examples:", docstring)
