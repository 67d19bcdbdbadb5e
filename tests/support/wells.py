"""The equation of `processes.well` with its default coefficients."""

import pytest

DRIFT, DIFFUSION = {(1,): 1, (3,): -1}, {(0,): 0.2, (2,): 0.1}


def assert_is_the_well(equation, within):
    assert equation.trusted
    assert equation.drift_terms == [pytest.approx(DRIFT, rel=within)]
    assert equation.diffusion_terms == {(0, 0): pytest.approx(DIFFUSION, rel=within)}
