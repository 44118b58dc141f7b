"""Validation of users' arguments, for all three packages.

A check converts one argument to a float64 array or a plain Python value, or raises an `InputError`
that says what is wrong and what would do. Its first parameter, `name`, is what the message calls
the argument. Arrays are always copied, so the caller may keep or change the result.
"""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ddpc_gym.errors import InputError

# Always float64; the wider type is what NumPy's own annotations return.
Array = NDArray[np.floating[Any]]


def numbers(name: str, value: ArrayLike) -> Array:
    """Return a C-ordered float64 copy of real `value`. NaN and infinity are allowed."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("complex values")
        return np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be an array of real numbers ({error}).") from None


def is_finite(array: Array) -> bool:
    """Return `np.isfinite(array).all()`, in a third of the time for the small arrays of a step."""
    return 0 not in np.isfinite(array).tobytes()


def finite(name: str, value: ArrayLike) -> Array:
    """Return a float64 copy of `value`, which must be free of NaN and infinity."""
    array = numbers(name, value)
    if not is_finite(array):
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise InputError(
            f"{name} holds NaN or infinity, first at index {where}; every value must be finite."
        )
    return array


def signal(name: str, value: ArrayLike, shape: tuple[int, int] | None = None) -> Array:
    """Return a finite array of shape (time, channel), which must equal `shape` if that is given.

    A flat array is taken as one channel.
    """
    array = finite(name, value)
    given = array.shape
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] == 0 or shape not in (None, array.shape):
        raise InputError(f"{name} has shape {given}; it must be {shape or '(time, channel)'}.")
    return array


def exact(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Return a finite array of exactly the given shape. A scalar counts as shape (1,)."""
    array = np.atleast_1d(finite(name, value))
    if array.shape != shape:
        raise InputError(f"{name} has shape {np.shape(value)}; it must be {shape}.")
    return array


def per_channel(name: str, value: ArrayLike, channels: int) -> Array:
    """Return shape (channels,) from a scalar or a list. Infinity is allowed, but NaN is not."""
    array = numbers(name, value)
    if array.shape not in ((), (1,), (channels,)):
        raise InputError(
            f"{name} has shape {array.shape}; give one number, or {channels} (one per channel)."
        )
    if np.isnan(array).any():
        raise InputError(f"{name} holds NaN; give a number for every channel.")
    return np.full(channels, array)


def weight(name: str, value: ArrayLike, channels: int) -> Array:
    """Return the symmetric positive semidefinite weight matrix of a quadratic cost.

    `value` is a number, one number per channel (the diagonal), or a (channels, channels) matrix.
    """
    matrix = finite(name, value)
    if matrix.ndim < 2:
        matrix = np.diag(per_channel(name, matrix, channels))
    if matrix.shape != (channels, channels):
        raise InputError(
            f"{name} has shape {matrix.shape}; give a number, one per channel, "
            f"or a {channels} x {channels} matrix."
        )
    # Test at unit diagonal, so that a channel in large units cannot hide a fault in another.
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    unit = matrix / np.outer(scale, scale)
    is_symmetric = (np.abs(unit - unit.T) <= 1e-10 + 1e-5 * np.abs(unit)).all()
    if not is_symmetric or np.linalg.eigvalsh(unit)[0] < -1e-10:
        raise InputError(
            f"{name} must be symmetric and positive semidefinite (no negative weight or "
            f"eigenvalue); got {matrix.tolist()}."
        )
    return (matrix + matrix.T) / 2


def count(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """Return an integer within [least, most]. A float with a whole value, such as 1e6, will do."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not least <= value <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number {span}; got {value!r}.")
    return int(value)


def number(name: str, value: Any, least: float = 0.0, most: float = math.inf) -> float:
    """Return a float within [least, most]. NaN and booleans are refused."""
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        raise InputError(f"{name} must be a number from {least:g} to {most:g}; got {value!r}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """Return a boolean. Values that are merely truthy, such as the text "false", are refused."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    return bool(value)
