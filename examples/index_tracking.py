"""Track a made-up index of 500 assets with a few of them, and at most two from each sector."""

import numpy as np
from matplotlib import pyplot

import jaxl0

ASSETS, SECTORS, DAYS = 500, 10, 500


def market(seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Daily returns in per cent, those of the index, and each asset's sector."""
    rng = np.random.default_rng(seed)
    sectors = rng.integers(SECTORS, size=ASSETS)
    common = rng.normal(size=(DAYS, 1)) * rng.uniform(0.5, 1.5, ASSETS)
    of_sector = 0.7 * rng.normal(size=(DAYS, SECTORS))[:, sectors]
    returns = common + of_sector + rng.normal(size=(DAYS, ASSETS)) * rng.uniform(0.7, 2, ASSETS)
    values = rng.lognormal(0, 1.2, ASSETS)
    return returns, returns @ values / values.sum(), sectors


if __name__ == "__main__":
    returns, index, sectors = market()
    past, future, sizes = slice(250), slice(250, None), np.arange(2, 21)
    problem = jaxl0.least_squares(
        returns[past], index[past], total=1.0, bounds=(0, None), pattern=jaxl0.at_most(2, sectors)
    )
    weights = np.asarray(jaxl0.path(problem, sizes).w)
    ten = weights[sizes == 10][0]
    for asset in np.flatnonzero(ten):
        print(f"asset {asset:3} of sector {sectors[asset]}: {ten[asset]:.1%}")

    figure, ax = pyplot.subplots(figsize=(6, 3.5), layout="constrained")
    for label, days in (("fitted year", past), ("next year", future)):
        ax.plot(sizes, np.std(weights @ returns[days].T - index[days], axis=1), "o-", label=label)
    ax.set(xlabel="Assets held, s", ylabel="Daily tracking error, %", xticks=sizes[::2], ylim=0)
    ax.legend(frameon=False)
    figure.savefig("index_tracking.png")
