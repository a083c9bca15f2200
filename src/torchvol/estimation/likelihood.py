"""A model joined to windows of data."""

from dataclasses import dataclass

from torch import Tensor

from torchvol.engine import tree
from torchvol.engine.fused import SummedScan
from torchvol.engine.windows import Windows
from torchvol.models.contract import Dynamics, Sample
from torchvol.models.parameters import Values
from torchvol.optim.curvature import Objective


@dataclass(frozen=True)
class Likelihood:
    """Parameters are (B, P) in the data's units; points are (B, P) in the optimizer's box."""

    model: Dynamics
    sample: Sample
    summary: Values
    # The windows that the start-up may look at, where the sample runs on beyond them.
    estimation_windows: Windows | None = None

    @classmethod
    def of(cls, model: Dynamics, sample: Sample) -> "Likelihood":
        return cls(model, sample, model.summarize(sample))

    def __len__(self) -> int:
        return len(self.sample)

    def __getitem__(self, lanes: Tensor | slice) -> "Likelihood":
        return Likelihood(self.model, self.sample[lanes], *tree.take((self.summary, self.estimation_windows), lanes))

    @property
    def scored(self) -> Sample:
        """The windows without the observations that the model conditions on."""
        return self.sample.over(self.sample.windows.skip(self.model.lags))

    def prepare(self, params: Tensor) -> tuple[Values, Values]:
        sample = self.sample if self.estimation_windows is None else self.sample.over(self.estimation_windows)
        return self.model.prepare(self.model.named(params), self.summary, sample)

    def run(self, params: Tensor, *, total: bool = True) -> tuple[Values, Values, Tensor]:
        """The state after each window, the constants, and the log-likelihood: (B,), or (steps, B) terms."""
        state, c = self.prepare(params)
        state, loglik = self.scored.scan(self.model.score, state, c, key=(self.model.key, "score"), total=total)
        return state, c, loglik

    def filter(self, params: Tensor) -> Values:
        """Everything the model predicts and learns at each scored row, (steps, B, ...)."""
        return self.scored.scan(self.model.filter, *self.prepare(params), key=(self.model.key, "filter"))[1]

    def is_proper(self, params: Tensor) -> Tensor:
        return self.model.is_proper(*self.prepare(params), self.summary, self.scored)

    def params_at(self, point: Tensor) -> Tensor:
        return self.model.stacked(self.model.from_box(point, self.summary)) if point.shape[1] else point

    def point_at(self, params: Tensor) -> Tensor:
        return self.model.to_box(self.model.named(params), self.summary) if params.shape[1] else params

    def box(self) -> tuple[Tensor, Tensor]:
        """The (P,) lower and upper bounds of a point."""
        bounds = self.summary.scale.new_tensor([p.box for p in self.model.parameters]).reshape(-1, 2)
        return bounds[:, 0], bounds[:, 1]

    def objective(self) -> Objective:
        """Minus the log-likelihood of the data in units of their scale, and its gradient."""
        model, sample = self.model, self.sample

        def setup(point: Tensor, summary: Values, scored: Windows | None) -> tuple[Values, Values]:
            whole = None if scored is None else sample.over(scored.skip(-model.lags))
            return model.prepare(model.from_box(point, summary), summary, whole)

        scored = self.scored.windows
        inside = model.to_box(model.starts(1), None).to(sample.device)
        total = SummedScan(
            setup,
            model.score,
            inside,
            self.summary,
            sample.rows,
            scored,
            fuse_setup=model.simple_setup,
            backend=sample.backend,
            key=model.key,
        )
        shift = scored.length * self.summary.scale.log()

        def objective(points: Tensor, lanes: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = total(points, lanes)
            return -(value + shift[lanes]), -gradient

        return objective
