"""Kernels in float32, and loops of a fixed length inside a kernel."""

import pytest
import torch

from tests.support import as_tensors, close, make, names_taking, slow_if_a_variation, tensor_sample
from torchvol.engine import planning
from torchvol.engine.kernel import Kernel
from torchvol.engine.repeat import repeat
from torchvol.engine.step import pullback
from torchvol.engine.windows import Batch
from torchvol.fitting.likelihood import Likelihood


def in_both_precisions(name, rows, lanes):
    model = make(name)
    params, y = (tensor.detach() for tensor in as_tensors(name, rows, lanes))
    likelihood = Likelihood.of(model, tensor_sample(model, y, "compiled")).for_search()
    objective = likelihood.objective()
    point = likelihood.point_at(params)
    fixed, windows = objective.select(None)
    batch = Batch([point, *fixed], objective.float32_streams, windows)
    return objective.whole_kernel.in_float32.run(batch), objective(point, None)


@pytest.mark.parametrize("name", slow_if_a_variation(names_taking("returns", "rates")))
def test_an_objective_is_one_kernel_that_is_close_in_float32(name):
    (value, gradient), (wanted, wanted_gradient) = in_both_precisions(name, 200, 3)
    assert not value.equal(wanted)
    close(value, wanted, 0, 2e-3)
    close(gradient, wanted_gradient, 2e-3, 1e-3 * float(wanted_gradient.abs().max()))


def test_the_rounding_error_of_a_long_sum_stays_within_the_searchs_allowance():
    (value, _), (wanted, _) = in_both_precisions("garch", 15_000, 8)
    close(value, wanted, 4e-7)


@pytest.mark.parametrize("function", [torch.exp, torch.log, torch.sqrt, torch.erfc, torch.lgamma])
def test_functions_in_float32(function):
    x = torch.logspace(-6, 0.9, 999, dtype=torch.float32).double()
    kernel = Kernel(planning.plan_function(lambda x: [function(x)], [()])).in_float32
    close(kernel.run(Batch([x]))[0], function(x), 1e-6, 1e-7)
    assert kernel.run(Batch([x * torch.nan]))[0].isnan().all()


def _logistic_map(x, number, rate):
    return rate * x * (1 - x) + 0.01 / (number + 1), None


def test_a_fixed_loop_and_its_gradient_are_traced_into_one_kernel():
    def looped(x, rate):
        once = repeat(_logistic_map, x, rate, 7, "eager")[0]
        return [repeat(_logistic_map, once / 2, rate * x, 5, "eager")[0]]

    def plain(x, rate):
        first = x
        for number in range(7):
            x = rate * x * (1 - x) + 0.01 / (number + 1)
        x = x / 2
        for number in range(5):
            x = rate * first * x * (1 - x) + 0.01 / (number + 1)
        return [x]

    given = [torch.linspace(*ends, 11, dtype=torch.float64) for ends in ((0.3, 0.9), (1.5, 3.0), (1.0, 2.0))]
    kernel = Kernel(planning.plan_function(pullback(looped, [True, True]), [(), (), ()]))
    for found, wanted in zip(kernel.run(Batch(given)), pullback(plain, [True, True])(*given), strict=True):
        close(found, wanted, 1e-10)
