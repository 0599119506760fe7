"""Programs that worked with commit c6d8fc0. Add to them; never edit them to pass."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxl0

RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 8))
Y = X[:, :2] @ [2.0, -1.0] + RNG.normal(size=30) / 2


def huber_by_erm(delta, method):
    problem = jaxl0.erm(lambda z, y: optax.losses.huber_loss(z, y, delta=delta), X, Y)
    return jaxl0.solve(problem, 2, method=method, tol=1e-10).w


def target_by_index(index, method):
    targets = jnp.asarray(X[:3])
    problem = jaxl0.smooth(lambda w: jnp.sum((w - targets[index]) ** 2), 8)
    return jaxl0.solve(problem, 2, method=method, tol=1e-10).w


@pytest.mark.parametrize(
    ("fit", "values", "method"),
    [(huber_by_erm, [0.5, 3.0], "auto"), (target_by_index, [2, 0], "apg+")],
)
def test_vmap_over_a_value_that_the_loss_closes_over(fit, values, method):
    batch = jax.vmap(lambda value: fit(value, method))(jnp.array(values))
    np.testing.assert_allclose(batch, [fit(value, method) for value in values], atol=1e-7)
    assert not np.allclose(*batch)


@pytest.mark.parametrize("method", ["auto", "apg+"])
def test_grad_through_init_step_and_finish(method):
    def by_parts(y):
        problem = jaxl0.least_squares(X, y)
        state = jax.lax.while_loop(
            lambda state: ~state.done,
            lambda state: jaxl0.step(problem, state),
            jaxl0.init(problem, 2, method=method),
        )
        return jaxl0.finish(problem, state).w.sum()

    np.testing.assert_allclose(jax.grad(by_parts)(Y), np.linalg.pinv(X[:, :2]).sum(0), atol=1e-7)
