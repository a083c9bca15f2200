"""What all families share: the contract, the parameter space, the search plan, the mean and the densities."""

from torchvol.models.core.constraints import BothSides, Constraint, Ranges, Substitution, SumAtMostOne
from torchvol.models.core.contract import Dynamics, Guard, Opened, Recursion, Sample, Simulator, Uniforms
from torchvol.models.core.densities import DENSITIES, LOG_2PI, Density, power_of_size
from torchvol.models.core.description import Description, dynamics_of
from torchvol.models.core.mean import Regression, least_squares, mean_square, term_sizes
from torchvol.models.core.parameters import VARIANCE_FLOOR, Parameter, Values, grouped, with_groups
from torchvol.models.core.plan import Nested, Remark, SearchPlan
from torchvol.models.core.series import Level, SeriesRecursion, mixture, pick
from torchvol.models.core.space import Rule, Space, space_of
from torchvol.models.core.tails import is_upper
