"""Small problems with awkward features drawn together, and their optima by exhaustive search.

A long run, outside CI: python tests/drawn_problems.py COUNT [FIRST_SEED]
"""

import collections
import itertools
import sys
from typing import NamedTuple

import jax
import numpy as np
import optax
import scipy.sparse as sp
from scipy.special import expit, log_softmax, softmax, xlog1py, xlogy

import jaxl0
from jaxl0._drivers.request import kept_blocks
from jaxl0._drivers.to_numpy import host_problem
from jaxl0._proof import prover

M, N = 40, 6
FAMILIES = ("poisson", "gamma", "tweedie", "negative_binomial", "binomial")
LOSSES = ("least_squares", "logistic", "multinomial", "huber", *FAMILIES)
TROUBLES = (
    "float32 copy",
    "rounded copy",
    "extreme cell",
    "extreme row",
    "large mean",
    "one level",
)


class Drawn(NamedTuple):
    loss: str
    X: np.ndarray
    y: np.ndarray
    s: int
    keep: list
    settings: dict
    sparse: bool
    trouble: str | None  # None if it is well conditioned

    def problem(self):
        X = sp.csr_array(self.X) if self.sparse else self.X
        if self.loss in FAMILIES:
            return jaxl0.glm(X, self.y, self.loss, **self.settings)
        if self.loss == "huber":
            return jaxl0.erm(optax.losses.huber_loss, X, self.y, **self.settings)
        return getattr(jaxl0, self.loss)(X, self.y, **self.settings)


def response(loss, z, rng):
    mean = np.exp(z[:, 0] / 2)
    match loss:
        case "least_squares":
            return (z[:, 0] + rng.normal(size=M)) * 10.0 ** rng.integers(-9, 10)
        case "huber":
            return z[:, 0] + rng.standard_t(2, M)
        case "logistic":
            return np.append([0, 1], z[2:, 0] + 2 * rng.logistic(size=M - 2) > 0)
        case "multinomial":
            return np.append([0, 1, 2], (z + 2 * rng.gumbel(size=z.shape))[3:].argmax(axis=1))
        case "binomial":
            return rng.binomial(8, expit(z[:, 0])) / 8
        case "gamma":
            return rng.gamma(3, mean) * 10.0 ** rng.integers(-9, 10)
    return rng.poisson(mean * rng.choice([2, 1000])).astype(float)


def drawn(seed, loss=None):
    rng = np.random.default_rng(seed)
    loss = loss or LOSSES[seed % len(LOSSES)]
    outputs = 3 if loss == "multinomial" else 1
    X = rng.normal(size=(M, N)) + rng.normal(size=(M, 1))
    y = response(loss, X[:, 1:3] @ rng.normal(size=(2, outputs)) * 0.7, rng)

    trouble = rng.choice(TROUBLES) if rng.random() < 0.5 else None
    match trouble:
        case "float32 copy":
            X[:, 5] = np.float32(X[:, 1])
        case "rounded copy":
            X[:, 5] = X[:, 1].round(rng.integers(2, 11))
        case "extreme cell":
            X[7, 1] = rng.choice([-1, 1]) * 10.0 ** rng.integers(3, 16)
        case "extreme row":
            X[7, 1:3] = rng.normal(size=2) * 10.0 ** rng.integers(3, 16)
        case "large mean":
            X[:, 1] += 10.0 ** rng.integers(4, 10)
        case "one level":
            X[:, 0] = (y == y.min()) & (rng.random(M) < 0.5)
    if rng.random() < 0.5:
        X *= 10.0 ** rng.integers(-9, 10, N)

    settings = {"intercept": True, "ridge": rng.choice([0, 1e-10, 0.5])}
    if rng.random() < 0.5:
        weights = np.append(np.ones(3), rng.choice([0, 0.5, 1, 4], M - 3))
        settings["weights"] = weights * 10.0 ** rng.choice([-9, 0, 0, 9])
    if loss != "least_squares" and rng.random() < 0.5:
        settings["offset"] = rng.normal(size=(M, outputs)) / 3 + rng.choice([0, np.log(1e9)])
    if rng.random() < 0.25:
        settings["feature_groups"] = np.array([0, 1, 2, 0, 3, 4])
    keep = [int(rng.integers(N))] if rng.random() < 0.25 else []
    return Drawn(loss, X, y, int(rng.integers(1, 4)), keep, settings, rng.random() < 0.3, trouble)


def row_terms(loss, z, y):
    """Each row's loss, slope and curvature. z has a column for each output."""
    if loss == "multinomial":
        p = softmax(z, axis=1)
        curvature = p[:, :, None] * (np.eye(3) - p[:, None, :])
        return -log_softmax(z, axis=1)[np.arange(len(y)), y], p - np.eye(3)[y], curvature
    z = z[:, 0]
    mean = np.exp(z)
    match loss:
        case "least_squares":
            terms = (z - y) ** 2 / 2, z - y, np.ones_like(z)
        case "huber":
            slope = np.clip(z - y, -1, 1)
            terms = slope * (z - y - slope / 2), slope, (np.abs(z - y) <= 1) + 1e-4
        case "logistic" | "binomial":
            value = y * np.logaddexp(0, -z) + (1 - y) * np.logaddexp(0, z)
            value += xlogy(y, y) + xlogy(1 - y, 1 - y)
            terms = value, (1 - y) * expit(z) - y * expit(-z), expit(z) * expit(-z)
        case "poisson":
            terms = mean - y + xlogy(y, y) - y * z, mean - y, mean
        case "gamma":
            terms = y / mean - 1 - np.log(y) + z, 1 - y / mean, y / mean
        case "tweedie":
            root = np.exp(z / 2)
            falling = np.where(y > 0, y / root, 0)
            terms = 2 * (root + falling) - 4 * np.sqrt(y), root - falling, (root + falling) / 2
        case "negative_binomial":
            value = xlog1py(y, (y - mean) / mean / (y + 1)) + np.log1p((mean - y) / (y + 1))
            terms = value, (y + 1) * expit(z) - y, (y + 1) * expit(z) * expit(-z)
    return terms[0], terms[1][:, None], terms[2][:, None, None]


@np.errstate(all="ignore")
def reached(case, columns):
    """An objective that some coefficients on these columns attain, by Newton's method."""
    weights = case.settings.get("weights", np.ones(M))
    rows = weights > 0
    X, y, weights = case.X[rows][:, columns], case.y[rows], weights[rows]
    outputs = 3 if case.loss == "multinomial" else 1
    offset = case.settings.get("offset", np.zeros((M, outputs)))[rows]
    offset = offset - offset.mean()
    A = np.column_stack([X - np.median(X, axis=0), np.ones(len(y))])
    ridge = np.append(np.full(len(columns), case.settings["ridge"]), 0)[:, None]

    def value(v):
        return weights @ row_terms(case.loss, A @ v + offset, y)[0] + np.sum(ridge * v**2) / 2

    v = np.zeros((A.shape[1], outputs))
    if case.loss in FAMILIES[:4]:
        v[-1] = np.log(y.mean())
    for _ in range(100):
        _, slope, curvature = row_terms(case.loss, A @ v + offset, y)
        gradient = ((A.T * weights) @ slope + ridge * v).ravel()
        hessian = np.einsum("ij,il,ikm->jklm", A * weights[:, None], A, curvature)
        hessian = hessian.reshape(v.size, -1) + np.diag(np.repeat(ridge, outputs))
        unit = np.maximum(np.diag(hessian), 1e-250) ** -0.5
        step = unit * np.linalg.lstsq(hessian * unit * unit[:, None], unit * gradient, 1e-14)[0]
        step, before = step.reshape(v.shape), value(v)
        for _ in range(40):
            if value(v - step) <= before + 1e-15 * abs(before):
                v = v - step
                break
            step = step / 2
        if np.abs(A @ step).max() < 1e-7 * (1 + np.abs(v[-1]).max()):
            break
    # What rounding can have taken off is put back, so that the value is surely attained.
    slope = weights[:, None] * row_terms(case.loss, A @ v + offset, y)[1]
    return value(v) + 1e-15 * np.sum(np.abs(slope) * (np.abs(A) @ np.abs(v)))


def exhaustive(case):
    groups = case.settings.get("feature_groups", np.arange(N))
    subsets = itertools.combinations(np.unique(groups), case.s)
    masks = [np.isin(groups, subset) for subset in subsets]
    return min(reached(case, np.flatnonzero(mask)) for mask in masks if mask[case.keep].all())


def proved(case):
    """The proof alone. `certify` would add the search, which compiles for every kind of problem."""
    problem = case.problem()
    proving = prover.Prover(host_problem(problem, kept_blocks(problem, case.keep)), [case.s])
    proving.run(work=1e9)
    return proving.proof(case.s), proving.ledger.floor


def verdict(case):
    proof, floor = proved(case)
    best = exhaustive(case)
    if proof.lower_bound > best * (1 + 1e-9):
        return "false bound"
    if proof.optimal and proof.fitted.objective > best * (1 + 2e-6) + 4 * floor:
        return "false optimal"
    return "proved" if proof.optimal else "not proved"


def main(count, first=0):
    """Every fourth problem with a ridge goes to the tree for wide tables, where its loss allows."""
    jax.config.update("jax_enable_x64", True)
    tally, narrow = collections.Counter(), prover.NARROW
    for seed in range(first, first + count):
        case = drawn(seed)
        prover.NARROW = 0 if seed % 4 == 0 and case.settings["ridge"] == 0.5 else narrow
        found = verdict(case)
        tally[str(case.trouble or "well conditioned"), found] += 1
        if found.startswith("false") or (found == "not proved" and not case.trouble):
            print(seed, case.loss, case.trouble, found, flush=True)
    for (trouble, found), times in sorted(tally.items()):
        print(f"{trouble:18} {found:14} {times}")
    return any(found.startswith("false") for _, found in tally)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
