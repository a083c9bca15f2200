"""A portfolio fit in the saved format: its margins as any fit, and the correlations' estimates in the manifest."""

import dataclasses
from pathlib import Path
from typing import Any

from torchvol.fitting.estimates import STATUSES
from torchvol.models.dcc.fitted import FittedDCC
from torchvol.storage import folders
from torchvol.storage.saved_results import Manifest, fit_identity, model_record, save_fit


def portfolio_record(model: Any) -> Manifest:
    options = {field.name.lstrip("_"): getattr(model, field.name) for field in dataclasses.fields(model)}
    return folders.plain_json(
        {"class": type(model).__name__, "options": options | {"margins": model_record(model.margins)}}
    )


def save_portfolio(model: Any, dcc: FittedDCC, folder: Path, identity: Manifest | None) -> None:
    params = dcc.params.tolist() if dcc.params.isfinite().all() else None
    record = {"correlations": portfolio_record(model) | {"params": params, "status": STATUSES[dcc.status]}}
    save_fit(dcc.margins, folder, identity or fit_identity(dcc.margins) | record, "portfolio", record)
