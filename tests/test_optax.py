import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxl0
from jaxl0.optax import keep_sparse, projection_l0_ball


def test_the_projection_spans_all_leaves_and_keeps_their_types():
    tree = {"a": jnp.array([[1, -5], [2, 0]], jnp.float32), "b": (jnp.array(4, jnp.bfloat16),)}
    projected = jax.jit(projection_l0_ball)(tree, 2)
    assert projected["a"].tolist() == [[0, -5], [0, 0]] and projected["b"][0] == 4
    assert jax.tree.map(jnp.result_type, projected) == jax.tree.map(jnp.result_type, tree)


@pytest.mark.parametrize("base", [optax.sgd(0.1, momentum=0.9), optax.adamw(0.1)])
def test_training_stays_sparse_and_leaves_masked_leaves_alone(base):
    rng = np.random.default_rng(0)
    target = {name: jnp.asarray(rng.normal(size=6), jnp.float32) for name in ("u", "v", "free")}
    optimiser = optax.chain(base, keep_sparse(3, lambda tree: {k: k != "free" for k in tree}))

    def train(optimiser):
        def step(carry, _):
            params, state = carry
            updates, state = optimiser.update(optax.tree.sub(params, target), state, params)
            params = optax.apply_updates(params, updates)
            return (params, state), params

        start = jax.tree.map(lambda leaf: leaf / 3, target)
        return jax.lax.scan(step, (start, optimiser.init(start)), length=20)[1]

    sparse, dense = train(optimiser), train(base)
    assert (np.count_nonzero(np.hstack([sparse["u"], sparse["v"]]), axis=1) == 3).all()
    np.testing.assert_allclose(sparse["free"], dense["free"], rtol=1e-5)


def test_params_are_required():
    with pytest.raises(ValueError, match="needs the parameters"):
        keep_sparse(1).update(jnp.ones(2), optax.EmptyState())


def test_a_none_parameter_and_a_nan_gradient_pass_as_they_do_through_optax():
    params = {"w": jnp.array([3.0, 1.0, 2.0]), "unused": None}
    gradients = {"w": jnp.array([0.0, 0.0, jnp.nan]), "unused": None}
    optimiser = optax.chain(optax.sgd(1.0), keep_sparse(2))
    for update in (optimiser.update, jax.jit(optimiser.update)):
        moved = optax.apply_updates(params, update(gradients, optimiser.init(params), params)[0])
        assert moved["unused"] is None
        np.testing.assert_array_equal(moved["w"], [3, 0, np.nan])
    updates = keep_sparse(2).update({"w": jnp.zeros(3), "unused": jnp.ones(1)}, (), params)[0]
    assert updates["w"].tolist() == [0, -1, 0] and updates["unused"] == 1


@pytest.mark.slow
def test_a_complex_entry_ranks_by_its_modulus():
    assert projection_l0_ball(jnp.array([1, 3j, -2, 0.5]), 2).tolist() == [0, 3j, -2, 0]
    params = {"complex": jnp.array([1 + 1j, 3j]), "real": jnp.array([-2.0, 0.5])}
    updates = keep_sparse(2).update(optax.tree.scale(0.5, params), (), params)[0]
    moved = optax.apply_updates(params, updates)
    assert moved["complex"].tolist() == [0, 4.5j] and moved["real"].tolist() == [-3, 0]
    assert jax.tree.map(jnp.result_type, updates) == jax.tree.map(jnp.result_type, params)


@pytest.mark.slow
@pytest.mark.parametrize("compile", [jax.jit, lambda update: update])
def test_a_schedule_prunes_gradually(compile):
    params = {"w": jnp.arange(1.0, 11.0), "free": jnp.ones(2)}
    optimiser = keep_sparse(optax.linear_schedule(10, 2, 3), {"w": True, "free": False})
    state, update = optimiser.init(params), compile(optimiser.update)
    for s in (10, 7, 5, 2, 2):  # 7.33 and 4.67 are rounded
        updates, state = update(optax.tree.zeros_like(params), state, params)
        params = optax.apply_updates(params, updates)
        assert params["w"].tolist() == [0] * (10 - s) + list(range(11 - s, 11))
    assert params["free"].tolist() == [1, 1]


def test_a_schedule_below_zero_leaves_nothing():
    optimiser, params = keep_sparse(lambda count: 2 - 2 * count), jnp.arange(1.0, 5)
    state, counts = optimiser.init(params), []
    for _ in range(3):
        updates, state = optimiser.update(jnp.ones(4), state, params)
        counts.append(jnp.count_nonzero(params := optax.apply_updates(params, updates)))
    assert counts == [2, 0, 0]


def test_a_pattern_holds_over_all_leaves():
    params = {"a": jnp.array([4.0, -3, 2, 1]), "b": jnp.array([[0.1, 0.4], [-0.3, 0.2]])}
    two_in_four = jaxl0.at_most(2, np.arange(8) // 4)
    sparse = projection_l0_ball(params, 8, two_in_four)
    assert sparse["a"].tolist() == [4, -3, 0, 0] and sparse["b"].tolist() == [[0, 0.4], [-0.3, 0]]
    optimiser = keep_sparse(3, pattern=two_in_four)
    still = jax.tree.map(jnp.zeros_like, params)
    updates = jax.jit(optimiser.update)(still, optimiser.init(params), params)[0]
    assert optax.apply_updates(params, updates)["b"].tolist() == [[0, 0.4], [0, 0]]
