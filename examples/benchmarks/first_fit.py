"""A script that fits once, as a new user's would: first_fit.py SOLVER JOB ROWS COLUMNS.

JOB is "solve", "sweep", "regressor" or "classifier".
"""

import sys

import numpy as np

solver, job, m, n = *sys.argv[1:3], *map(int, sys.argv[3:])
rng = np.random.default_rng(m)
X = rng.standard_normal((m, n))
y = X[:, :10].sum(axis=1) + 2 * rng.standard_normal(m)
y = (y > 0).astype(int) if job == "classifier" else y
sizes = {"solve": [10], "sweep": list(range(1, 17))}.get(job)

if solver == "abess":
    import abess

    kind = abess.LogisticRegression if job == "classifier" else abess.LinearRegression
    kind(support_size=sizes or list(range(33)), cv=1 if sizes else 5).fit(X, y)
elif sizes:
    import jaxl0

    problem = jaxl0.least_squares(X, y, intercept=True)
    print(jaxl0.solve(problem, 10) if job == "solve" else jaxl0.sweep(problem, sizes))
else:
    from jaxl0.sklearn import BestSubsetClassifier, BestSubsetRegressor

    (BestSubsetClassifier if job == "classifier" else BestSubsetRegressor)().fit(X, y)
