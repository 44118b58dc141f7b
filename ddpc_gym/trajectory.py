"""Recorded inputs and outputs."""

import numpy as np
from numpy.typing import ArrayLike

from ddpc_gym import checks
from ddpc_gym.errors import InputError


class Trajectory:
    """One unbroken experiment: `u` and `y` are float64 arrays of shape (time, channel).

    Row k holds the input applied at sample k and the output measured at sample k.
    `d` holds the measured disturbances, if there are any. A flat array is one channel. The arrays
    are copied.
    """

    def __init__(self, u: ArrayLike, y: ArrayLike, d: ArrayLike | None = None) -> None:
        self.u = checks.signal("u", u)
        self.y = checks.signal("y", y)
        no_disturbances = d is None or checks.numbers("d", d).shape == (len(self.u), 0)
        self.d = (
            np.zeros((len(self.u), 0)) if d is None or no_disturbances else checks.signal("d", d)
        )
        for name, signal in (("y", self.y), ("d", self.d)):
            if len(signal) != len(self.u):
                raise InputError(
                    f"u has {len(self.u)} rows and {name} has {len(signal)}; "
                    "both need one row per sample, in shape (time, channel)."
                )

    def last(self, n: int) -> "Trajectory":
        """The last `n` samples."""
        return self[-checks.count("The number of samples", n, most=len(self)) :]

    def __getitem__(self, rows: slice) -> "Trajectory":
        if not isinstance(rows, slice):
            raise TypeError("Slice a Trajectory, as in data[100:200], or index its .u and .y.")
        return Trajectory(self.u[rows], self.y[rows], self.d[rows])

    def __len__(self) -> int:
        return len(self.u)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Trajectory)
            and np.array_equal(self.u, other.u)
            and np.array_equal(self.y, other.y)
            and np.array_equal(self.d, other.d)
        )

    def __repr__(self) -> str:
        return f"Trajectory({len(self)} samples, {self.u.shape[1]} in, {self.y.shape[1]} out)"
