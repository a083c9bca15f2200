"""A model joined to admitted data: it learns what their labels say, and they become tensors."""

from collections.abc import Mapping

import torch

from torchvol.core import Description, Dynamics
from torchvol.data import Admitted, Data, admit, regressors
from torchvol.fitting.devices import Device, choose_device
from torchvol.fitting.panel import Panel


def bind_admitted(model: Description, data: Admitted, device: torch.device) -> tuple[Dynamics, Panel]:
    return model._suited_to(data)._dynamics, Panel.pack(data, device)


def bind(model: Description, data: Data, device: Device, **given: Data) -> tuple[Dynamics, Panel]:
    chosen = choose_device(data, device)
    return bind_admitted(model, admit(model._needs, data, **given), chosen)


def bind_all(
    models: Mapping[str, Description], data: Data, device: Device, inputs: Mapping[str, Mapping[str, Data]]
) -> dict[str, tuple[Dynamics, Panel]]:
    """Several models that take the same kind of data. `inputs` has what some of them are given beside the data."""
    found = dict[str, tuple[Dynamics, Panel]]()
    # Return models with no other input all check their data alike, so they share one panel.
    plain: tuple[Admitted, Panel] | None = None
    for name, model in models.items():
        given = {key: table for key, table in inputs.get(name, {}).items() if table is not None}
        if model.takes != "returns" or given or model._needs.realized:
            found[name] = bind(model, data, device, **given)
            continue
        regressors.accepted(model._needs, {})
        if plain is None:
            admitted = admit(model._needs, data)
            plain = admitted, Panel.pack(admitted, choose_device(data, device))
        found[name] = model._suited_to(plain[0])._dynamics, plain[1]
    return found
