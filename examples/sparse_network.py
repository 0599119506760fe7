"""Train a small network, prune it to 2 weights in every 4, and then to 40 of its 672 weights."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxl0
from jaxl0.optax import keep_sparse

Params = dict[str, jax.Array]

rng = np.random.default_rng(0)
X = rng.normal(size=(1000, 20))
y = np.tanh(2 * X[:, 0] - X[:, 3]) + np.tanh(X[:, 7])


def loss(params: Params, X: jax.Array, y: jax.Array) -> jax.Array:
    hidden = jnp.tanh(X @ params["inner"] + params["bias"][None, :])
    return jnp.mean((hidden @ params["outer"] - y) ** 2)


def train(params: Params, optimiser: optax.GradientTransformation, steps: int) -> Params:
    @jax.jit
    def step(params: Params, state: optax.OptState, X: jax.Array, y: jax.Array) -> tuple:
        updates, state = optimiser.update(jax.grad(loss)(params, X, y), state, params)
        return optax.apply_updates(params, updates), state

    state = optimiser.init(params)
    for _ in range(steps):
        params, state = step(params, state, X[:800], y[:800])
    weights = jnp.count_nonzero(params["inner"]) + jnp.count_nonzero(params["outer"])
    print(f"{weights:3} nonzero weights, test loss {loss(params, X[800:], y[800:]):.4f}")
    return params


params = {
    "inner": jnp.asarray(0.1 * rng.normal(size=(20, 32))),
    "bias": jnp.zeros(32),
    "outer": jnp.asarray(0.1 * rng.normal(size=32)),
}
optimiser = optax.adamw(0.01, weight_decay=0.1)
params = train(params, optimiser, 1000)
only_weights = {"inner": True, "bias": False, "outer": True}
two_in_four = jaxl0.at_most(2, np.arange(672) // 4)  # neighbours along each matrix's last axis
for s in (336, optax.linear_schedule(336, 40, 1000)):
    params = train(params, optax.chain(optimiser, keep_sparse(s, only_weights, two_in_four)), 2000)
assert np.count_nonzero(params["inner"].reshape(-1, 4), axis=1).max() <= 2
