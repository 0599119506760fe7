"""Recover 40 spikes among 16,384 entries from 1,024 rows of their cosine transform.

No matrix is formed. JAX differentiates the fast transform, which gives its transpose.
"""

import jax
import numpy as np
from jax.scipy.fft import dct
from matplotlib import pyplot

import jaxl0

N, ROWS, SPIKES = 16_384, 1024, 40


def misfit(w: jax.Array, rows: jax.Array, measured: jax.Array) -> jax.Array:
    return ((dct(w, norm="ortho")[rows] - measured) ** 2).sum() / 2


rng = np.random.default_rng(0)
signal = np.zeros(N)
signal[rng.choice(N, SPIKES, replace=False)] = rng.choice([-1, 1], SPIKES) * rng.uniform(
    1, 2, SPIKES
)
rows = rng.choice(N, ROWS, replace=False)
measured = dct(signal, norm="ortho")[rows] + 0.01 * rng.normal(size=ROWS)

solution = jaxl0.solve(jaxl0.smooth(misfit, N, args=(rows, measured)), SPIKES, method="apg+")
print(f"found {np.count_nonzero(signal[solution.support])} of {SPIKES} spikes")

figure, ax = pyplot.subplots(figsize=(8, 3), layout="constrained")
ax.plot(signal, color="0.6", linewidth=0.8, label="signal")
ax.plot(solution.support, solution.values, "o", color="#D55E00", markersize=4, label="recovered")
ax.set(xlabel="position", ylabel="value")
figure.legend(loc="outside upper center", ncols=2, frameon=False)
figure.savefig("fast_transform.png", dpi=90)
