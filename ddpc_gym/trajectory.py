"""Recorded input-output data, from which every data-driven controller here is fitted.

An environment's excitation, a log file and a test on a rig all end up as one `Trajectory` or a list
of them, which `agent.fit` takes.
"""

import numpy as np
from numpy.typing import ArrayLike

from ddpc_gym import checks
from ddpc_gym.checks import Array
from ddpc_gym.errors import InputError

# `Setup` and the log reader refuse signals of more samples than this, which are held in memory.
MAX_SAMPLES = 10_000_000


class Trajectory:
    """The sampled signals of one uninterrupted experiment.

    Row k holds the input applied at sample k and the output measured at sample k. A flat array is
    taken as one channel, and all arrays are copied. `len(data)` is the number of samples, and a
    slice such as `data[100:200]` is another `Trajectory`.

    Args:
        u: The inputs, of shape (time, inputs), in the plant's units.
        y: The outputs, of shape (time, outputs).
        d: The measured disturbances, of shape (time, disturbances), if there are any.

    Attributes:
        u: The inputs, as a float64 array of shape (time, inputs).
        y: The outputs, as a float64 array of shape (time, outputs).
        d: The disturbances, as a float64 array, of shape (time, 0) if there are none.

    Raises:
        InputError: If the lengths differ, or a value is not a finite real number.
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
        """Return the last `n` samples as a new `Trajectory`.

        Raises:
            InputError: If `n` is not a whole number from 1 to the length of this trajectory.
        """
        return self[-checks.count("The number of samples", n, most=len(self)) :]

    def __getitem__(self, rows: slice) -> "Trajectory":
        if not isinstance(rows, slice):
            raise TypeError("Slice a Trajectory, as in data[100:200], or index its .u and .y.")
        return self._of_slices(self.u[rows], self.y[rows], self.d[rows])

    def _of_slices(self, u: Array, y: Array, d: Array) -> "Trajectory":
        return Trajectory(u, y, d)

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


class Transitions(Trajectory):
    """A `Trajectory` with Gymnasium's timing, in which y_k is observed after u_k has acted.

    So a correlation within one sample is feedthrough, and never feedback. Data alone cannot always
    tell the two apart.
    """

    def _of_slices(self, u: Array, y: Array, d: Array) -> Trajectory:
        return Transitions(u, y, d)
