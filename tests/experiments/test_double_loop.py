import numpy as np
from numpy.testing import assert_allclose

from experiments._park2016 import double_loop_quantile


def test_the_double_loops_quantile_is_that_of_the_papers_simulation():
    rng, n, draws = np.random.default_rng(0), 5, 400_000
    means, stds = rng.normal(0, n**-0.5, draws), np.sqrt(rng.chisquare(n - 1, draws) / (n - 1))
    below = rng.normal(means, stds) < double_loop_quantile(0.01, n)
    assert_allclose(below.mean(), 0.01, atol=5e-4)
