"""Values that a user's function closes over."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxl0


@pytest.mark.slow
@pytest.mark.parametrize("builder", ["smooth", "erm"])
def test_a_value_that_the_function_closes_over_has_its_derivative(builder):
    y = jnp.array([1.0, 5.0, 2.0])

    def coefficient(t):
        if builder == "smooth":
            problem = jaxl0.smooth(lambda w: jnp.sum((w - t * y) ** 2), 3)
        else:
            problem = jaxl0.erm(lambda z, y: (z - t * y) ** 2, np.eye(3), y)
        return jaxl0.solve(problem, 1, method="pg+").values[0]

    assert jax.grad(coefficient)(2.0) == pytest.approx(5)


@pytest.mark.slow
def test_clearing_jaxs_caches_shows_a_function_its_changed_global():
    """In a process of its own, so that the other tests keep their programs."""
    code = """
import jax, jaxl0, numpy as np
def f(w): return ((w - target) ** 2).sum()
for target in np.eye(4)[[0, 3]]:
    jax.clear_caches()
    print(jaxl0.solve(jaxl0.smooth(f, 4), 1, method="pg").support)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[0]\n[3]\n"
