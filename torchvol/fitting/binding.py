"""A model joined to admitted data: it learns what their labels say, and they become tensors."""

from collections.abc import Mapping

import torch

from torchvol.core import Description, Dynamics
from torchvol.data import Admitted, Data, admit, regressors
from torchvol.fitting.devices import Device, choose_device
from torchvol.fitting.panel import Panel


def bind_admitted(model: Description, data: Admitted, device: torch.device) -> tuple[Dynamics, Panel]:
    return (model._with(**data.learnt) if data.learnt else model)._dynamics, Panel.pack(data, device)


def bind(model: Description, data: Data, device: Device, **given: Data) -> tuple[Dynamics, Panel]:
    chosen = choose_device(data, device)
    return bind_admitted(model, admit(model._needs, data, **given), chosen)


def bind_all(
    models: Mapping[str, Description], data: Data, device: Device, inputs: Mapping[str, Mapping[str, Data]]
) -> dict[str, tuple[Dynamics, Panel]]:
    """Several models that take the same kind of data. `inputs` has what some of them are given beside the data."""
    found = dict[str, tuple[Dynamics, Panel]]()
    plain = None
    for name, model in models.items():
        # Return models with no other input all check their data alike, and learn nothing from labels.
        is_plain = model.takes == "returns" and not inputs.get(name) and not model._needs.realized
        if is_plain and plain is not None:
            regressors.accepted(model._needs, {})
        found[name] = (
            (model._dynamics, plain) if is_plain and plain else bind(model, data, device, **inputs.get(name, {}))
        )
        plain = found[name][1] if is_plain else plain
    return found
