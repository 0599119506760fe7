"""Find the Lorenz equations among all cubic terms, from noisy derivatives. It needs PySINDy."""

import numpy as np
import pysindy
from matplotlib import pyplot
from scipy.integrate import solve_ivp

from jaxl0.sklearn import BestSubsetRegressor


def lorenz(time: float, state: np.ndarray) -> np.ndarray:
    x, y, z = state
    return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


times = np.arange(0, 10, 0.005)
states = solve_ivp(lorenz, (0, 10), [-8, 8, 27], t_eval=times, rtol=1e-9).y
rates = lorenz(0, states) + np.random.default_rng(0).normal(size=states.shape)

# The library has a constant of its own, so the regressor fits no intercept.
optimiser = BestSubsetRegressor(shared_support=False, criterion="ebic", fit_intercept=False)
model = pysindy.SINDy(optimizer=optimiser, feature_library=pysindy.PolynomialLibrary(degree=3))
model.fit(states.T, t=times, x_dot=rates.T, feature_names=["x", "y", "z"])
model.print()
print(f"terms {optimiser.s_}, proved best {optimiser.optimal_}")


# The same equations as `model.simulate` would integrate, but much sooner.
powers = model.feature_library.powers_


def identified(time: float, state: np.ndarray) -> np.ndarray:
    return optimiser.coef_ @ np.prod(state[None, :] ** powers, axis=1)


found = solve_ivp(identified, (0, 10), states[:, 0], t_eval=times, rtol=1e-9).y
figure, axes = pyplot.subplots(1, 2, figsize=(8, 3.5), sharey=True, layout="constrained")
paths = {"the Lorenz system": states, f"the {optimiser.s_.sum()} terms found": found}
for ax, (name, path) in zip(axes, paths.items(), strict=True):
    ax.plot(path[0], path[2], color="#0072B2", linewidth=0.7)
    ax.set(title=name, xlabel="x")
axes[0].set_ylabel("z")
figure.savefig("lorenz.png", dpi=90)
