"""Write two methods from the public names alone, and race them against the paper's."""

import jax
import jax.numpy as jnp

import jaxl0
from jaxl0 import Problem, State

jax.config.update("jax_enable_x64", True)


def pursuit(problem: Problem, state: State) -> State:
    """Hard thresholding pursuit: a gradient step picks the support, and Newton's method fits it."""
    g, state = jaxl0.gradient(problem, state)
    state = jaxl0.move_to(problem, state, state.w - state.step_size * g)
    return jaxl0.newton_step(problem, state)


def at_rest(problem: Problem, state: State) -> tuple[jax.Array, float]:
    return state.w, 1.0


def nesterov(problem: Problem, state: State) -> State:
    """A gradient step from a point ahead. The momentum is dropped once it points uphill."""
    before, t = state.memory
    t_next = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
    ahead = state.w + (t - 1) / t_next * (state.w - before)
    g, state = jaxl0.gradient(problem, state, at=ahead)
    t_next = jnp.where(jnp.vdot(g, state.w - before) > 0, 1.0, t_next)
    return jaxl0.move_to(problem, state, ahead - state.step_size * g, memory=(state.w, t_next))


own = [jaxl0.Method(pursuit, "HTP"), jaxl0.Method(nesterov, "Nesterov", memory=at_rest)]
X, y, _ = jaxl0.experiments.synthetic(200, 2000, 20, rho=0.5)
problem = jaxl0.least_squares(X, y)
records = jaxl0.experiments.transition(problem, [10, 20, 40, 80], ["pg", "apg", "apg+", *own])
print(jaxl0.experiments.as_markdown(records))
jaxl0.plot.transition(records).figure.savefig("own_methods.png", dpi=90)
