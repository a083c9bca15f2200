"""What a user, or a kind of job, asks of the search."""

from dataclasses import dataclass

from torchvol.errors import check_count


@dataclass(frozen=True)
class OptimizerOptions:
    """None stands for the model's own number. The search stops when it expects to gain less than `tolerance`."""

    starts: int | None = None
    max_iterations: int | None = None
    tolerance: float = 1e-12

    def __post_init__(self) -> None:
        if self.starts is not None:
            check_count("starts", self.starts, 1, 100_000)
        if self.max_iterations is not None:
            check_count("max_iterations", self.max_iterations)
