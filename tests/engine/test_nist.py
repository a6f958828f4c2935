"""NIST's nonlinear problems, from both of their starts, with default settings."""

import pytest
from helpers import close
from nist_problems import NAMES, problem

import jaxglm


@pytest.mark.parametrize("name", NAMES)
def test_certified_values(name):
    data, loglik, starts, certified = problem(name)
    for start in starts:
        close(jaxglm.Likelihood(loglik, params=start).fit(data).params, certified, 1e-6)
