"""Names for annotations: the values of options, the base class of models, and the lesser results."""

from torchvol.base.model import AnyModel, Model
from torchvol.base.result import Summary
from torchvol.choices import Backend, Dist, Shocks
from torchvol.core import Values
from torchvol.models.curves.state_space import Filtered, Gaussians, Projection
from torchvol.optim.minimize import Minimum
from torchvol.training.calls import LikelihoodModule

__all__ = [
    "AnyModel",
    "Backend",
    "Dist",
    "Filtered",
    "Gaussians",
    "LikelihoodModule",
    "Minimum",
    "Model",
    "Projection",
    "Shocks",
    "Summary",
    "Values",
]
