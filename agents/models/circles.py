"""Pairs of outputs that are the cosine and sine of an angle.

Data on a circle says nothing of what happens off it, so a free model of such a pair may well leave
the circle, and a plan then chases its radius. The model predicts the pair's turn instead.
"""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from ddpc_gym.checks import Array

Circles = NDArray[np.int64]

# The distance from a circle over that from a line. Independent Gaussian signals give 0.66.
_MAX_DISTANCE_RATIO = 0.3
# In radians. Two binary signals lie on a circle too, at four points that are pi / 2 apart.
_MAX_ANGLE_GAP = 1.0


def find_circles(y: Array) -> Circles:
    """The pairs of columns that lie much closer to a circle around 0 than to any line."""
    found: list[tuple[int, int]] = []
    for pair in combinations(range(y.shape[1]), 2):
        if not np.isin(pair, found).any() and _is_circle(y[:, pair]):
            found.append(pair)
    return np.array(found, dtype=np.int64).reshape(-1, 2)


def _is_circle(points: Array) -> bool:
    line_residual = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)[-1]
    radius = np.hypot(*points.T)
    # Round-off alone must not make a circle of a line.
    circle_distance = np.std(radius) + 1e-9 * radius.max()
    if not circle_distance < _MAX_DISTANCE_RATIO * line_residual / len(points) ** 0.5:
        return False
    angles = np.sort(np.arctan2(*points.T))
    gaps = np.sort(np.diff(angles, append=angles[0] + 2 * np.pi))
    return bool(gaps[-2] < _MAX_ANGLE_GAP)  # the widest is the arc that was never visited


def changes(new: Array, old: Array, circles: Circles) -> Array:
    """new - old. A circle has 0 in its first place, and its turn in its second."""
    change, (c, s) = new - old, circles.T
    change[..., c] = 0.0
    change[..., s] = np.angle((new[..., c] + 1j * new[..., s]) * (old[..., c] - 1j * old[..., s]))
    return change
