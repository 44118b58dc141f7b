"""Recorded inputs and outputs."""

import numpy as np
from numpy.typing import ArrayLike

from ddpc_gym import checks
from ddpc_gym.errors import InputError


class Trajectory:
    """One unbroken experiment: `u` and `y` are float64 arrays of shape (time, channel).

    Row k holds the input applied at sample k and the output measured at sample k.
    A flat array is one channel. The arrays are copied.
    """

    def __init__(self, u: ArrayLike, y: ArrayLike) -> None:
        self.u = checks.signal("u", u)
        self.y = checks.signal("y", y)
        if len(self.u) != len(self.y):
            raise InputError(
                f"u has {len(self.u)} rows and y has {len(self.y)}; "
                "both need one row per sample, in shape (time, channel)."
            )

    def last(self, n: int) -> "Trajectory":
        """The last `n` samples."""
        return self[-checks.count("The number of samples", n, most=len(self)) :]

    def __getitem__(self, rows: slice) -> "Trajectory":
        if not isinstance(rows, slice):
            raise TypeError("Slice a Trajectory, as in data[100:200], or index its .u and .y.")
        return Trajectory(self.u[rows], self.y[rows])

    def __len__(self) -> int:
        return len(self.u)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Trajectory)
            and np.array_equal(self.u, other.u)
            and np.array_equal(self.y, other.y)
        )

    def __repr__(self) -> str:
        return f"Trajectory({len(self)} samples, {self.u.shape[1]} in, {self.y.shape[1]} out)"
