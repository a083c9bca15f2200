"""The likelihood as a module."""

from torch import Tensor, nn

from torchvol.core import Description
from torchvol.training.calls import call


class LikelihoodModule(nn.Module):
    """Unconstrained parameters `raw` (B, P) for each series of y. Calling it gives the (B,) log-likelihoods.

    Any value of `raw` keeps the model's bounds. `params` gives the parameters that it stands for.
    """

    y: Tensor
    realized: Tensor | None

    def __init__(self, model: Description, y: Tensor, backend: str, realized: Tensor | None) -> None:
        super().__init__()
        self.model = model
        self.backend = backend
        for name, data in (("y", y), ("realized", realized)):
            self.register_buffer(name, None if data is None else data.detach().clone(), persistent=False)
        zeros = self.y.new_zeros(len(model._dynamics.space)).real
        self.raw = nn.Parameter(self._call("first_start", zeros).detach().clone())

    def _call(self, what: str, given: Tensor) -> Tensor:
        return call(self.model, what, given, self.y, self.backend, realized=self.realized)[what]

    @property
    def params(self) -> Tensor:
        """(B, P) in the order of `param_names` and the units of y."""
        return self._call("from_raw", self.raw)

    def forward(self, y: Tensor | None = None, *, realized: Tensor | None = None) -> Tensor:
        """The log-likelihoods of the data it was made with, or of other data with as many series."""
        if y is None:
            return self._call("loglik", self.params)
        return call(self.model, "loglik", self.params, y, self.backend, realized=realized)["loglik"]
