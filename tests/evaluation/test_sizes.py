"""No test at 5% rejects a true null much more often than docs/quality.md says."""

import pytest

from tests import sizes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulate", "arguments", "most"),
    [
        (sizes.of_one_model, (400, 22), 0.1),
        (sizes.of_risk, (400, 1, 0.05), 0.12),
        (sizes.of_risk, (300, 10, 0.05), 0.12),
        (sizes.of_overlapping_comparisons, (400, 10), 0.11),
        (sizes.of_comparisons, (400, 0.9), 0.13),
        (sizes.of_confidence_set, (100, 2), 0.15),
        (sizes.in_sample, (400,), 0.09),
    ],
)
def test_a_true_null_is_seldom_rejected(simulate, arguments, most):
    rates = simulate(*arguments)
    assert max(rates.values()) <= most, rates
    assert max(rates.values()) > 0.01, rates
