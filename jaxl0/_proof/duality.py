"""Lower bounds on a convex fit that hold whether or not it has converged.

Write the objective as F(v) = sum l_i(z_i) + sum ridge_j v_j**2 / 2, with z = Av. Take any v, and
any slopes a_i. A convex function lies above each of its tangents, so no coefficients do better than

    F(v) - sum e_i - sum r_j**2 / (2 ridge_j),  where r = A'a + ridge v.

Here e_i is how far the tangent of slope a_i lies below l_i at z_i, and a column with no ridge needs
r_j = 0. The slopes are those that Newton's step predicts, a = l'(z) + l''(z) u for a move u in z,
since they all but cancel r.

With one output, the slope is evaluated again at z_i + t_i, about twice as far as the step goes. If
it has passed a_i, the tangent touches on the way, and e_i <= |a_i - l'(z_i)| |t_i|. This needs only
convexity, so it holds for a user's loss. With classes, the slopes stand for chances q in place of
the fitted p. If no row's u spreads over more than 1/2, q is positive, and e_i is the divergence of
q from p, which is at most sum (q - p)**2 / p.

If a check fails, Newton's method goes on. If it still fails, the node keeps its parent's bound. The
bound is lowered by what rounding could hide along the flattest direction of X, and in z.
"""

from typing import NamedTuple

import numpy as np

from jaxl0._proof.host import EPS, Derivatives

# A sum that is under this share of its terms' magnitudes is zero for a table that differs from the
# given one by that share of each entry.
ROUNDING_OF_SUMS = 256 * EPS


class Linearised(NamedTuple):
    """A batch of fits, each with its Newton step."""

    v: np.ndarray  # (batch, outputs, columns)
    values: np.ndarray  # (batch,)
    slopes: np.ndarray  # (batch, outputs, m)
    curvatures: np.ndarray  # (batch, outputs, outputs, m)
    steps: np.ndarray  # as v
    live: np.ndarray  # (batch, 1, columns): those in the subset


def dual_bounds(
    A: np.ndarray, ridge: np.ndarray, derivatives: Derivatives, fits: Linearised
) -> np.ndarray:
    """For `loss(v A') + sum(ridge * v**2) / 2`. Minus infinity where nothing can be shown."""
    moves = fits.steps @ A.T
    changes = np.einsum("bklm,blm->bkm", fits.curvatures, moves)
    if moves.shape[1] == 1:
        row_gaps = _gaps_by_convexity(derivatives, fits, fits.v @ A.T, moves, changes)
    else:
        row_gaps = _gaps_of_softmax(fits, moves, changes)

    dual = fits.slopes + changes
    residuals = (dual @ A + ridge * fits.v) * fits.live
    masses = np.abs(dual).sum(axis=1, keepdims=True) @ np.abs(A) + np.abs(ridge * fits.v)
    # A ridge pays for whatever is left of a column's sum. Without one, nothing may be left.
    by_ridge = np.where(residuals == 0, 0, residuals**2 / (2 * ridge))
    unexplained = np.abs(residuals + ridge * fits.steps) > ROUNDING_OF_SUMS * masses
    by_rounding = np.where(unexplained, np.inf, ridge * fits.steps**2)
    column_gaps = np.fmin(by_ridge, by_rounding) * fits.live

    rounding = 16 * EPS * (np.sum(masses * np.abs(fits.v), axis=(1, 2)) + np.abs(fits.values))
    gaps = row_gaps + np.nansum(column_gaps, axis=(1, 2)) + rounding
    return np.where(np.isnan(gaps + residuals.sum(axis=(1, 2))), -np.inf, fits.values - gaps)


def _gaps_by_convexity(
    derivatives: Derivatives,
    fits: Linearised,
    z: np.ndarray,
    moves: np.ndarray,
    changes: np.ndarray,
) -> np.ndarray:
    """How far the rows' tangents can lie below their losses at z, for one output.

    If the slope has changed by as much within a distance t, the tangent touches within t, and so
    lies at most `change * t` below.
    """
    natural = np.sqrt(np.abs(fits.values) / fits.curvatures.sum(axis=(1, 2, 3)))
    least = 1e-6 * np.nan_to_num(natural, posinf=0)[:, None, None] + 1e-12 * np.abs(z)
    reach = np.sign(changes) * np.maximum(2 * np.abs(moves), least)
    further = derivatives(z + reach)[1] - fits.slopes
    reached = np.sign(changes) * further >= np.abs(changes) - 8 * EPS * np.abs(fits.slopes)
    return np.where(reached.all(axis=(1, 2)), np.sum(changes * reach, axis=(1, 2)), np.inf)


def _gaps_of_softmax(fits: Linearised, moves: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The same for classes. The predicted chances must stay positive; the gap is then their
    Kullback-Leibler divergence from the present ones, which is at most chi-squared."""
    in_doubt = np.any(fits.curvatures != 0, axis=(1, 2))
    positive = np.all((np.ptp(moves, axis=1) <= 0.5) | ~in_doubt, axis=1)
    return np.where(positive, np.abs(np.sum(changes * moves, axis=(1, 2))), np.inf)
