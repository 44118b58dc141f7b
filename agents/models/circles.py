"""Detection of pairs of outputs that are the cosine and sine of an angle, as a pendulum's are.

Data on a circle says nothing about points off it, so an unconstrained model of such a pair may
leave the circle, and the planner then tries to control the radius. The Gaussian-process model of
`KernelSPC` therefore predicts the increment of the angle, and rotates the pair by it.

The detection is a heuristic. A pair must lie much closer to a circle around the origin than to its
total-least-squares line, and must cover an arc of that circle without large gaps.
"""

from itertools import combinations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ddpc_gym.checks import Array

# The output indices (cosine, sine) of each angle, in shape (pairs, 2).
Circles = NDArray[np.int64]

# A pair's RMS distance from a circle must be below this fraction of its RMS distance from the best
# line. Independent Gaussian signals give 0.66.
_MAX_DISTANCE_RATIO = 0.3
# Noise may hide a short arc, so means over this many samples are tried too. Gaussian signals keep
# their ratio under that.
_SMOOTHING = 5
# Gaps between the visited angles must be below this many radians. That rules out two binary
# signals, which lie on a circle too, at four points that are pi / 2 apart.
_MAX_ANGLE_GAP = 1.0


def find_circles(y: Array) -> Circles:
    """Find the pairs of outputs that lie on a circle around the origin.

    Args:
        y: The outputs, in shape (time, outputs).

    Returns:
        The pairs' indices, in shape (pairs, 2). The first of each is treated as the cosine, and no
        output is in two pairs.
    """
    found: list[tuple[int, int]] = []
    for pair in combinations(range(y.shape[1]), 2):
        if not np.isin(pair, found).any() and _is_circle(y[:, pair]):
            found.append(pair)
    return np.array(found, dtype=np.int64).reshape(-1, 2)


def _is_circle(points: Array) -> bool:
    radius = np.hypot(*points.T)
    if not any(_is_round(points, radius, min(window, len(points))) for window in (1, _SMOOTHING)):
        return False
    angles = np.sort(np.arctan2(*points.T))
    gaps = np.sort(np.diff(angles, append=angles[0] + 2 * np.pi))
    return bool(gaps[-2] < _MAX_ANGLE_GAP)  # the widest gap may be an arc that was never visited


def _is_round(points: Array, radius: Array, window: int) -> bool:
    """Compare the distances from a circle and from a line, as means over `window` samples."""
    points, radius = (sliding_window_view(s, window, axis=0).mean(-1) for s in (points, radius))
    line_residual = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)[-1]
    # The small second term keeps round-off from making a line pass for a circle.
    circle_distance = np.std(radius) + 1e-9 * radius.max()
    return bool(circle_distance < _MAX_DISTANCE_RATIO * line_residual / len(points) ** 0.5)


def output_increments(new: Array, old: Array, circles: Circles) -> Array:
    """Return the outputs' increments new - old, in shape (..., outputs).

    For each pair in `circles`, the cosine's entry is 0 instead, and the sine's entry is the
    increment of the angle, in radians from -pi to pi.
    """
    change, (c, s) = new - old, circles.T
    change[..., c] = 0.0
    change[..., s] = np.angle((new[..., c] + 1j * new[..., s]) * (old[..., c] - 1j * old[..., s]))
    return change
