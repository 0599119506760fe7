"""A script that fits once, as a new user's would: first_fit.py SOLVER CASE SHRINK.

CASE is "cancer", "diabetes" or a shape such as 200x5000. SHRINK takes away a share of the table, so
that a later process meets new data of about the same shape.
"""

import sys

import numpy as np
from sklearn import datasets

solver, case, kept = sys.argv[1], sys.argv[2], 1 - float(sys.argv[3])
if case in ("cancer", "diabetes"):
    X, y = (datasets.load_breast_cancer if case == "cancer" else datasets.load_diabetes)(
        return_X_y=True
    )
    X, y = X[: int(kept * len(y))], y[: int(kept * len(y))]
else:
    m, n = (int(kept * int(count)) for count in case.split("x"))
    rng = np.random.default_rng(m)
    X = rng.standard_normal((m, n))
    y = X[:, :10].sum(axis=1) + 2 * rng.standard_normal(m)

if solver == "jaxl0":
    from jaxl0.sklearn import BestSubsetClassifier, BestSubsetRegressor

    (BestSubsetClassifier if case == "cancer" else BestSubsetRegressor)().fit(X, y)
else:
    import abess

    kind = abess.LogisticRegression if case == "cancer" else abess.LinearRegression
    kind(support_size=list(range(min(32, X.shape[1]) + 1)), cv=5).fit(X, y)
