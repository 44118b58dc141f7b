"""Serialisation of a fitted predictive controller to a JSON header and plain arrays.

`agent.save` and `agents.load` use these functions, so that a saved controller needs no pickle. The
file holds the task, the signal scaling, the predictor or kernel model, and any observer state,
noise levels, static nonlinearities and gain schedule. The quadratic program is rebuilt on loading.
docs/formats.md describes the files.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from agents.control.hammerstein_wiener import HammersteinWienerMPC, curves_of
from agents.control.mpc import MPC
from agents.models.hammerstein_wiener import HammersteinWiener
from agents.models.model import NoiseLevels
from agents.models.predictor import Predictor, SparsePenalty, checked_predictor
from agents.models.scaling import SignalScaling, model_task
from agents.models.schedule import MAX_REGIONS, Schedule
from ddpc_gym import InputError, LinearPlant, Task, checks
from ddpc_gym.checks import Array

# A controller is written in this format, unless its task needs a later one. Earlier versions can
# still be read.
FORMAT = 3
_SCALING_ARRAYS = ("u_scale", "y_scale", "u_centre", "y_centre")
_PREDICTOR_MATRICES = ("response", "penalty", "one_step", "start", "slack")


def to_stored(controller: MPC) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the header and the named arrays of a controller.

    Raises:
        InputError: The controller runs a user's code.
    """
    scaling = controller.scaling
    header = {
        "task": controller.task.to_dict(),
        "constant": scaling.constant,
        "stride": scaling.stride,
    }
    arrays = {name: getattr(scaling, name) for name in _SCALING_ARRAYS}
    if not controller.is_linear:
        from agents.models.gaussian_process import KernelModel

        if controller.optimiser.problem.cost or type(controller.model) is not KernelModel:
            raise InputError(
                "This controller runs your own model or cost function, and a saved controller "
                "holds no code. Keep your script, with the model's weights, and build it again."
            )
        noise = controller.noise._asdict() if controller.noise else {}
        arrays |= {f"noise_{name}": value for name, value in noise.items()}
        return header, arrays | controller.model.to_arrays()
    predictor = controller.predictor
    header |= {
        "tail": controller.qp.tail,
        "free": predictor.free,
        "self_tuned": predictor.self_tuned,
        "chosen": predictor.chosen,
    }
    arrays |= {
        name: value
        for name in _PREDICTOR_MATRICES
        if (value := getattr(predictor, name)) is not None
    }
    if predictor.sparse:
        arrays |= {f"sparse_{name}": value for name, value in vars(predictor.sparse).items()}
    if predictor.model:
        arrays |= {f"model_{name}": getattr(predictor.model, name) for name in "ABCDK"}
    if schedule := predictor.schedule:
        header["schedule"] = {n: getattr(schedule, n) for n in ("channel", "edges", "hysteresis")}
        by_region = [_region_matrices(each) for each in schedule.predictors]
        arrays |= {name: np.stack([own[name] for own in by_region]) for name in by_region[0]}
    if observer := controller.observer:
        arrays |= {"state": observer.state, "window": observer.window.values}
    return header, arrays | curves_of(controller).to_arrays()


def from_stored(
    header: dict[str, Any], arrays: dict[str, Any], solver: str, offset_free: bool
) -> MPC:
    """Validate a stored header and its arrays, and rebuild the controller.

    Header keys that are read with a default here are absent from files of format 1.
    """
    task = Task(**header["task"])
    driven = task.inputs + task.disturbances
    sizes = zip(_SCALING_ARRAYS, [driven, task.outputs] * 2, strict=True)
    scaling = SignalScaling(
        model_task(task),
        **{name: per_channel(name, arrays, size) for name, size in sizes},
        constant=bool(header["constant"]),
        offset_free=offset_free,
        stride=checks.count("stride", header.get("stride", 1), most=10**6),
        is_guessed=False,
    )
    if "kernel_order" in arrays:
        from agents.models.gaussian_process import KernelModel

        learnt = KernelModel.from_arrays(arrays, task, longest=scaling.past)
        noise = _noise_levels(arrays, task.outputs, learnt.order * (driven + task.outputs))
        return MPC(task, scaling, learnt, solver, noise=noise)
    sparse = model = window = None
    if "sparse_weight" in arrays:
        weight, ridge = float(arrays["sparse_weight"]), float(arrays["sparse_ridge"])
        sparse = SparsePenalty(weight, ridge, arrays["sparse_basis"], arrays["sparse_coordinates"])
    if "model_A" in arrays:
        model = LinearPlant(*(arrays[f"model_{name}"] for name in "ABCDK"))
    if "state" in arrays:
        window = checks.exact("window", arrays["window"], (task.past * (driven + task.outputs),))
    predictor = Predictor(
        arrays["response"],
        arrays.get("penalty"),
        free=header["free"],
        states=len(arrays.get("state", ())),
        sparse=sparse,
        chosen=dict(header["chosen"]),
        self_tuned=bool(header.get("self_tuned", False)),
        one_step=arrays.get("one_step"),
        model=model,
        start=arrays.get("start"),
        state=arrays.get("state"),
        slack=arrays.get("slack"),
    )
    regressors = (task.past + task.future) * driven + task.past * task.outputs + 1
    checked_predictor(predictor, "the file", task.future * task.outputs, regressors)
    if (tail := header.get("tail")) is not None:
        tail = checks.count("tail", tail, least=0, most=1000)
        if predictor.one_step is None and model is None:
            raise KeyError("one_step")
    if "schedule" in header:
        schedule = _schedule(header["schedule"], arrays, predictor, task)
        predictor = replace(predictor, schedule=schedule)
    parts = (task, scaling, predictor, solver, tail is not None, tail, window)
    curves = HammersteinWiener.from_arrays(arrays, task)
    return HammersteinWienerMPC(curves, *parts) if curves else MPC(*parts)


def _region_matrices(predictor: Predictor) -> dict[str, Any]:
    """Return the matrices in which a gain schedule's predictors differ, by their stored names."""
    if not (predictor.model and predictor.states):
        raise InputError("a gain schedule needs predictors with a state")
    matrices = predictor.response, predictor.start, predictor.model.B, predictor.model.D
    names = (f"schedule_{name}" for name in ("response", "start", "B", "D"))
    return dict(zip(names, matrices, strict=True))


def _schedule(
    header: dict[str, Any], arrays: dict[str, Any], shared: Predictor, task: Task
) -> Schedule[Predictor]:
    """Validate and rebuild a gain schedule. Its predictors have all else from the `shared` one."""
    edges = checks.finite("the schedule's edges", header["edges"])
    if edges.ndim != 1 or len(edges) >= MAX_REGIONS or (np.diff(edges) <= 0).any():
        raise InputError(f"the schedule's edges must rise, and be fewer than {MAX_REGIONS}")
    stacks = [
        checks.exact(name, arrays[name], (len(edges) + 1, *like.shape))
        for name, like in _region_matrices(shared).items()
    ]
    model: Any = shared.model
    return Schedule(
        checks.count("its channel", header["channel"], least=0, most=task.disturbances - 1),
        tuple(edges.tolist()),
        checks.number("its hysteresis", header["hysteresis"], least=0.0),
        tuple(
            replace(shared, response=r, start=s, model=LinearPlant(model.A, B, model.C, D, model.K))
            for r, s, B, D in zip(*stacks, strict=True)
        ),
    )


def _noise_levels(arrays: dict[str, Any], outputs: int, states: int) -> NoiseLevels | None:
    if "noise_measurement" not in arrays:
        return None
    sizes = zip(NoiseLevels._fields, (outputs, states, states), strict=True)
    noise = NoiseLevels(*(checks.exact(n, arrays[f"noise_{n}"], (size,)) for n, size in sizes))
    if (noise.measurement <= 0).any() or (np.append(noise.process, noise.initial) < 0).any():
        raise InputError("the noise levels must be variances")
    return noise


def per_channel(name: str, arrays: dict[str, Any], channels: int) -> Array:
    """Read the array `name` of one value per channel. A scale must be positive."""
    values = checks.exact(name, arrays[name], (channels,))
    if not name.endswith("centre") and (values <= 0).any():
        raise InputError(f"{name} must be above 0")
    return values
