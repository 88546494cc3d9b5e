"""Small least-squares problems with inequalities."""

import numpy as np

from memg_env.utils.array_types import Floats

DEPENDENT = 1e-11  # of a constraint's normal: less than this is not outside the others' span


def least_squares_within(
    start: Floats, moves: Floats, weights: Floats, lower: Floats, upper: Floats, tolerance: float
) -> Floats:
    """Minimise ‖weights · x‖ over x = start + moves @ z, subject to lower ≤ x ≤ upper.

    `start` must be within the bounds, and every move must change a weighted entry. This is the dual
    active-set method of Goldfarb and Idnani, in coordinates where the objective is a plain norm.
    """
    q, r = np.linalg.qr(weights[:, None] * moves)
    moves = moves @ np.linalg.inv(r)
    x = start - moves @ (q.T @ (weights * start))
    normals, multipliers = np.zeros((0, moves.shape[1])), np.zeros(0)
    for _ in range(10 * len(x)):
        beyond = np.maximum(lower - x, x - upper)
        worst = beyond.argmax()
        if beyond[worst] <= tolerance:
            return x.clip(lower, upper)
        normal = moves[worst] if x[worst] < lower[worst] else -moves[worst]
        left, gained = beyond[worst], 0.0
        while True:  # until this bound holds; each round frees one that no longer needs to
            shares = np.linalg.lstsq(normals.T, normal)[0] if len(normals) else np.zeros(0)
            direction = normal - shares @ normals
            slope = direction @ direction
            full = left / slope if slope > DEPENDENT**2 * (normal @ normal) else np.inf
            until_freed = multipliers / np.where(shares > DEPENDENT, shares, np.nan)
            step = np.nanmin(until_freed, initial=full) if len(normals) else full
            if step == np.inf:
                return start
            if full < np.inf:
                x, left = x + step * (moves @ direction), left - step * slope
            multipliers, gained = multipliers - step * shares, gained + step
            if step == full:
                break
            kept = np.arange(len(normals)) != np.nanargmin(until_freed)
            normals, multipliers = normals[kept], multipliers[kept]
        normals, multipliers = np.vstack([normals, normal]), np.append(multipliers, gained)
    return start
