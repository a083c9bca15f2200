"""The likelihood as a module."""

from torch import Tensor, nn

from torchvol.fitting.likelihood import Likelihood
from torchvol.models.core import Description, Values
from torchvol.training.arguments import aligned, pack
from torchvol.training.calls import Call, call
from torchvol.training.unconstrained import first_start


class LikelihoodModule(nn.Module):
    """Unconstrained parameters `raw` (B, P) for each series of y. Calling it gives the (B,) log-likelihoods.

    Any value of `raw` keeps the model's bounds. `params` gives the parameters that it stands for.
    """

    y: Tensor

    def __init__(self, model: Description, y: Tensor, backend: str) -> None:
        super().__init__()
        self.model, self.backend = model, backend
        self.register_buffer("y", y.detach().clone(), persistent=False)
        names, row, _ = Call.of(model, "loglik", (), backend).layout
        y = aligned("raw", self.y.new_zeros(len(names)).real, self.y, {}, names, row)[1]
        start = first_start(Likelihood.of(model, pack(model, Values(y=y), backend).sample))
        self.raw = nn.Parameter(start.repeat(y.shape[1], 1))

    @property
    def params(self) -> Tensor:
        """(B, P) in the order of `param_names` and the units of y."""
        return call(self.model, "from_raw", self.raw, self.y, self.backend)["from_raw"]

    def forward(self, y: Tensor | None = None) -> Tensor:
        """The log-likelihoods of the data it was made with, or of other data with as many series."""
        return call(self.model, "loglik", self.params, self.y if y is None else y, self.backend)["loglik"]
