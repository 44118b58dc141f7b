"""The stability test of every linear loop: Nyquist's criterion, by the argument principle.

For a plant A(z) y = B(z) u and a controller R(z) u = S(z) y, the closed-loop poles are the zeros of

    chi(z) = det A(z) det(R(z) - S(z) G(z)),    G = A^-1 B,

which is a polynomial in 1 / z. None of them lies outside a closed contour around the origin if and
only if chi does not wind around zero along it. Callers take a contour just outside the unit circle,
so that an integrator counts as stable.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def is_stable(characteristic: NDArray[Any]) -> NDArray[np.bool_]:
    """Whether each loop has all its poles inside the contour.

    Args:
        characteristic: chi in shape (..., point), along the upper half of the contour from the
            positive to the negative real axis. Only its phase counts, and that must change by less
            than 180 degrees from one point to the next.
    """
    steps = np.angle(characteristic[..., 1:] * characteristic[..., :-1].conj())
    # Each pole outside adds half a turn.
    return np.abs(steps.sum(axis=-1)) < np.pi / 2
