"""Conversion of a user's linear model to a discrete-time state-space `LinearPlant`.

`Setup` and scenario files accept matrices, transfer functions, and python-control or SciPy systems
through this module. Systems are recognised by their attributes, so python-control need not be
installed. A transfer function is realised in controllable canonical form. A continuous-time model
(A, B) is discretised with a zero-order hold at the sample time dt:

    [A_d B_d; 0 I] = exp([A B; 0 0] dt).
"""

import itertools
from numbers import Real
from typing import Any

import numpy as np
from scipy.linalg import block_diag, companion, expm, matrix_balance

from ddpc_gym import checks
from ddpc_gym.dynamics.plant import LinearPlant, Plant
from ddpc_gym.errors import InputError


def as_plant(system: Any, dt: float | None = None) -> Plant:
    """Return a `Plant` unchanged, or convert anything else with `linear_plant`."""
    if not isinstance(system, Plant):
        return linear_plant(system, dt)
    if dt is not None:
        raise InputError("A plant is already in discrete time; leave dt out.")
    return system


def linear_plant(system: Any, dt: float | None = None) -> LinearPlant:
    """Convert matrices (A, B, C[, D[, K]]), or a python-control or SciPy system, to a plant.

    A continuous system is sampled every `dt` with a zero-order hold. Matrices count as continuous
    if `dt` is given and as discrete if not. The results of `scipy.signal.cont2discrete`, (A, B, C,
    D, dt) and (numerator, denominator, dt), are recognised as arrays followed by a plain number,
    which is their sample time.
    """
    if dt is not None and not 0 < checks.number("dt", dt) < np.inf:
        raise InputError(f"dt is the sample time and must be above 0 and finite; got {dt}.")
    if not (isinstance(system, tuple | list) and 3 <= len(system) <= 5):
        plant, system_dt = _realise(system), system.dt
    elif _is_sampled_matrices(system):
        plant, system_dt = LinearPlant(*system[:4]), system[4]
    elif _is_sampled_transfer_function(system):
        plant, system_dt = transfer_function(*system[:2]), system[2]
    else:
        plant, system_dt = LinearPlant(*system), dt is None
    # As in python-control, None or 0 means continuous, and True discrete at an unknown rate.
    if not system_dt:
        if dt is None:
            raise InputError("The system is in continuous time; give a sample time, as dt=0.1.")
        return _zero_order_hold(plant, dt)
    if dt is not None and system_dt is not True and not np.isclose(dt, system_dt):
        raise InputError(f"The system is sampled every {system_dt}, not {dt}; leave dt out.")
    return plant


def transfer_function(numerator: Any, denominator: Any) -> LinearPlant:
    """Realise a single-input transfer function in controllable canonical form.

    Coefficients are in descending powers, and the numerator may have one row per output. The states
    are rescaled by `matrix_balance` for better conditioning. SciPy's `tf2ss` is not used because it
    drops small leading coefficients, and with them the zeros of a slow plant.
    """
    b = np.atleast_2d(checks.finite("numerator", numerator))
    a = np.trim_zeros(np.ravel(checks.finite("denominator", denominator)), "f")
    b = b[:, np.argmax(b.any(axis=0)) :] if b.any() else b[:, -1:]
    if b.ndim != 2 or not 0 < b.shape[1] <= len(a):
        raise InputError(
            "The transfer function has no state-space form: give a numerator that is no longer "
            "than its denominator, and a denominator that is not 0."
        )
    b, a = np.pad(b, ((0, 0), (len(a) - b.shape[1], 0))) / a[0], a / a[0]
    if len(a) == 1:  # a static gain, given one state that does nothing
        return LinearPlant([[0.0]], [[0.0]], 0 * b, b)
    A, (scale, _) = matrix_balance(companion(a), permute=False, separate=True)
    B = np.eye(len(A), 1) / scale[:, None]
    return LinearPlant(A, B, (b[:, 1:] - b[:, :1] * a[1:]) * scale, b[:, :1])


def _is_sampled_matrices(system: Any) -> bool:
    """Whether `system` is (A, B, C, D, dt), as opposed to (A, B, C, D, K)."""
    return len(system) == 5 and _arrays_then_number(system) and np.ndim(system[3]) == 2


def _is_sampled_transfer_function(system: Any) -> bool:
    """Whether `system` is (numerator, denominator, dt), as opposed to (A, B, C)."""
    return len(system) == 3 and _arrays_then_number(system) and np.shape(system[0])[-1:] > (1,)


def _arrays_then_number(system: Any) -> bool:
    *arrays, last = system
    return all(isinstance(a, np.ndarray) for a in arrays) and isinstance(last, Real) and bool(last)


def _realise(system: Any) -> LinearPlant:
    """Return the matrices of a state-space, transfer-function or zero-pole-gain system object."""
    if all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        if not np.size(system.A):
            outputs, inputs = np.shape(system.D)
            return LinearPlant([[0.0]], np.zeros((1, inputs)), np.zeros((outputs, 1)), system.D)
        return LinearPlant(system.A, system.B, system.C, system.D)
    if hasattr(system, "num_list"):
        return _realise_entrywise(system.num_list, system.den_list)
    if hasattr(system, "num"):
        return transfer_function(system.num, system.den)
    if hasattr(system, "gain") and hasattr(system, "poles"):
        return transfer_function(system.gain * np.poly(system.zeros), np.poly(system.poles))
    raise InputError(
        f"Cannot make a plant from a {type(system).__name__}. Give matrices (A, B, C[, D[, K]]), "
        "or a linear python-control or SciPy system."
    )


def _realise_entrywise(numerators: Any, denominators: Any) -> LinearPlant:
    """Realise a transfer matrix with one block of states per entry, which need not be minimal.

    python-control's own conversion would need Slycot.
    """
    outputs, inputs = np.eye(len(numerators)), np.eye(len(numerators[0]))
    entries = list(itertools.product(range(len(outputs)), range(len(inputs))))
    parts = [transfer_function(numerators[i][j], denominators[i][j]) for i, j in entries]
    A, B, C, D = ([getattr(part, name) for part in parts] for name in "ABCD")
    input_map = inputs[[j for _, j in entries]]
    output_map = outputs[:, [i for i, _ in entries]]
    return LinearPlant(
        block_diag(*A),
        block_diag(*B) @ input_map,
        output_map @ block_diag(*C),
        output_map @ block_diag(*D) @ input_map,
    )


def _zero_order_hold(plant: LinearPlant, dt: float) -> LinearPlant:
    """Discretise A and B by the matrix exponential. K is taken to be in discrete time already."""
    n = plant.states
    exponential = expm(
        np.block([[plant.A, plant.B], [np.zeros((plant.inputs, n + plant.inputs))]]) * dt
    )
    return LinearPlant(exponential[:n, :n], exponential[:n, n:], plant.C, plant.D, plant.K)
