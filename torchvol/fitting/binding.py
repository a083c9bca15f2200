"""A model joined to admitted data: it learns what their labels say, and they become tensors."""

from collections.abc import Mapping

import torch

from torchvol.data import Admitted, Data, admit
from torchvol.fitting.cluster import Device
from torchvol.fitting.panel import Panel, choose_device
from torchvol.models.core import Description, Dynamics


def bound(model: Description, data: Admitted, device: torch.device) -> tuple[Dynamics, Panel]:
    return (model._with(**data.learnt) if data.learnt else model)._dynamics, Panel.pack(data, device)


def bind(model: Description, data: Data, device: Device, **regressors: Data) -> tuple[Dynamics, Panel]:
    chosen = choose_device(data, device)
    return bound(model, admit(model._needs, data, **regressors), chosen)


def bind_all(models: Mapping[str, Description], data: Data, device: Device) -> tuple[dict[str, Dynamics], Panel]:
    """Several models that take the same kind of data, on one panel."""
    (name, first), *others = models.items()
    dynamics, panel = bind(first, data, device)
    # Return models all check their data alike and learn nothing from labels.
    rest = {key: model._dynamics if model.takes == "returns" else bind(model, data, device)[0] for key, model in others}
    return {name: dynamics, **rest}, panel
