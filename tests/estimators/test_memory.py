"""A fit must free its copies of X when it ends, without waiting for the cycle collector."""

import gc

import jax
import numpy as np
import pandas as pd
import pytest

from jaxl0.sklearn import BestSubsetClassifier, BestSubsetRegressor

pytestmark = pytest.mark.slow

X = np.random.default_rng(0).normal(size=(60, 64))
Y = X[:, 0] + np.random.default_rng(1).normal(size=60)
FRAME = pd.DataFrame(X[:, :4], columns=list("abcd")).assign(level=list("xyz") * 20)
FITS = {
    "a given size": lambda: BestSubsetRegressor(3).fit(X, Y),
    "folds": lambda: BestSubsetRegressor(scoring="r2").fit(X, Y),
    "a proof": lambda: BestSubsetRegressor(criterion="bic").fit(X[:, :8], Y),
    "a frame": lambda: BestSubsetRegressor().fit(FRAME, Y),
    "classes that separate": lambda: BestSubsetClassifier().fit(X[:, :5], X[:, 0] > X[:, 1]),
}


@pytest.mark.parametrize("case", FITS)
def test_a_fit_leaves_nothing_of_ours_to_the_collector(case):
    FITS[case]()
    gc.collect()
    arrays = len(jax.live_arrays())
    gc.disable()
    try:
        FITS[case]()
        assert len(jax.live_arrays()) <= arrays
        gc.set_debug(gc.DEBUG_SAVEALL)
        gc.collect()
        assert not [each for each in gc.garbage if type(each).__module__.startswith("jaxl0")]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
        gc.enable()
