"""What all families share: the contract, the parameter space, the search plan, the mean and the densities."""

from torchvol.core.constraints import BothSides, Constraint, Ranges, Substitution, SumAtMostOne
from torchvol.core.contract import Dynamics, Guard, Recursion, Sample, ScanInputs, Simulator, Specification, Uniforms
from torchvol.core.densities import DENSITIES, LOG_2PI, Density, power_of_size
from torchvol.core.description import Description, dynamics_of
from torchvol.core.mean import Regression, least_squares, mean_square, term_sizes
from torchvol.core.parameters import VARIANCE_FLOOR, Parameter, Values, grouped, nan_where_nan, with_groups
from torchvol.core.plan import Nested, Remark, SearchPlan
from torchvol.core.series import Level, SeriesRecursion, is_upper, mixture, pick
from torchvol.core.space import Rule, Space, space_of
