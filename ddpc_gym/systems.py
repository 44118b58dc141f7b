"""Make a plant from matrices, or from a python-control or SciPy system."""

import itertools
from typing import Any

import numpy as np
from scipy.linalg import block_diag, expm

from ddpc_gym import checks
from ddpc_gym.errors import InputError
from ddpc_gym.plants import LinearPlant, Plant


def as_plant(system: Any, dt: float | None = None) -> Plant:
    """The discrete-time plant of `system`.

    `system` is a plant, a tuple (A, B, C[, D[, K]]), or a python-control or SciPy system.
    A continuous system is sampled every `dt` with a zero-order hold. Matrices count as continuous
    if `dt` is given and as discrete if not.
    """
    if dt is not None and not 0 < checks.number("dt", dt) < np.inf:
        raise InputError(f"dt is the sample time and must be above 0 and finite; got {dt}.")
    if isinstance(system, tuple | list) and 3 <= len(system) <= 5:
        plant = LinearPlant(*system)
        return plant if dt is None else _sample(plant, dt)
    if isinstance(system, Plant):
        if dt is not None:
            raise InputError("A plant is already in discrete time; leave dt out.")
        return system
    plant = _realise(system)
    if not system.dt:
        if dt is None:
            raise InputError("The system is in continuous time; give a sample time, as dt=0.1.")
        return _sample(plant, dt)
    if dt is not None and system.dt is not True and not np.isclose(dt, system.dt):
        raise InputError(f"The system is sampled every {system.dt}, not {dt}; leave dt out.")
    return plant


def _realise(system: Any) -> LinearPlant:
    if all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        return LinearPlant(system.A, system.B, system.C, system.D)
    try:
        if hasattr(system, "num_list"):
            return _realise_entrywise(system.num_list, system.den_list)
        if hasattr(system, "to_ss") and hasattr(system, "poles"):
            return _realise(system.to_ss())
    except ValueError as error:
        raise InputError(f"The system has no state-space form: {error}") from None
    raise InputError(
        f"Cannot make a plant from a {type(system).__name__}. Give matrices (A, B, C[, D[, K]]), "
        "or a linear python-control or SciPy system."
    )


def _realise_entrywise(numerators: Any, denominators: Any) -> LinearPlant:
    """A transfer matrix, one block of states per entry; python-control would need Slycot."""
    from scipy.signal import tf2ss

    outputs, inputs = np.eye(len(numerators)), np.eye(len(numerators[0]))
    entries = list(itertools.product(range(len(outputs)), range(len(inputs))))
    A, B, C, D = zip(
        *(tf2ss(numerators[i][j], denominators[i][j]) for i, j in entries), strict=True
    )
    spread = inputs[[j for _, j in entries]]
    gather = outputs[:, [i for i, _ in entries]]
    return LinearPlant(
        block_diag(*A),
        block_diag(*B) @ spread,
        gather @ block_diag(*C),
        gather @ block_diag(*D) @ spread,
    )


def _sample(plant: LinearPlant, dt: float) -> LinearPlant:
    """Zero-order hold: [A_d B_d; 0 I] = exp([A B; 0 0] dt). K is taken as discrete already."""
    n = plant.states
    held = expm(np.block([[plant.A, plant.B], [np.zeros((plant.inputs, n + plant.inputs))]]) * dt)
    return LinearPlant(held[:n, :n], held[:n, n:], plant.C, plant.D, plant.K)
