"""Controllers and policies on disk: npz files of plain arrays. docs/formats.md describes them."""

from pathlib import Path
from typing import Any

from agents.base import PredictiveAgent
from agents.control.controller import Controller
from agents.identification.coordinates import Coordinates
from agents.linalg import one_thread
from agents.policy import Policy
from agents.predictor import Predictor, SparsePenalty
from agents.registry import DATA_DRIVEN
from ddpc_gym import InputError, Scaling, Task, checks
from ddpc_gym.errors import lookup
from ddpc_gym.storage import FilePath, read_archive, reporting_damage, write_archive

FORMAT = 1
POLICY_FILE = "policy.npz"
SHIPPED_POLICIES = Path(__file__).parent / "policies"
_LEVELS = ("u_scale", "y_scale", "u_centre", "y_centre")
_SCALES = ("input_scale", "change_scale", "span")


def load(path: FilePath) -> Any:
    """The controller or policy in a file, ready for `act`. Nothing is unpickled.

    `path` comes from an agent's `save` or from `ddpc-gym fit`, or is a folder of `ddpc-gym train`.
    """
    path = Path(path, POLICY_FILE) if Path(path).is_dir() else path
    header, arrays = read_archive(path, FORMAT)
    with reporting_damage(path), one_thread():
        read = lookup("kind", header["kind"], {"controller": _controller, "policy": _policy})
        return read(header, {name: checks.finite(name, array) for name, array in arrays.items()})


def shipped_policy(algorithm: str, env_id: str = "TwoPlate-v0") -> Policy:
    """The policy that comes with the package, such as `shipped_policy("ppo")`."""
    known = {f"{p.stem} for {p.parent.name}": p for p in sorted(SHIPPED_POLICIES.glob("*/*.npz"))}
    return load(lookup("shipped policy", f"{algorithm} for {env_id}", known))


def save_controller(agent: PredictiveAgent, path: FilePath) -> None:
    names = {kind: name for name, kind in DATA_DRIVEN.items()}
    if type(agent) not in names:
        raise InputError(f"Only these agents can be saved: {', '.join(DATA_DRIVEN)}.")
    controller = agent._controller
    coordinates, predictor = controller.coordinates, controller.predictor
    header = {
        "kind": "controller",
        "agent": names[type(agent)],
        "settings": agent._settings(),
        "task": controller.task.to_dict(),
        "constant": coordinates.constant,
        "free": predictor.free,
        "chosen": predictor.chosen,
    }
    arrays = {name: getattr(coordinates, name) for name in _LEVELS} | agent._memory()
    arrays["response"] = predictor.response
    if predictor.penalty is not None:
        arrays["penalty"] = predictor.penalty
    if predictor.sparse:
        arrays |= {f"sparse_{name}": value for name, value in vars(predictor.sparse).items()}
    write_archive(path, FORMAT, header, arrays)


def _controller(header: dict[str, Any], arrays: dict[str, Any]) -> PredictiveAgent:
    agent = lookup("agent", header["agent"], DATA_DRIVEN)(**header["settings"])
    task = Task(**header["task"])
    sizes = zip(_LEVELS, [task.inputs, task.outputs] * 2, strict=True)
    levels = {name: _per_channel(name, arrays, size) for name, size in sizes}
    coordinates = Coordinates(
        task, constant=bool(header["constant"]), offset_free=agent.offset_free, **levels
    )
    sparse = None
    if "sparse_weight" in arrays:
        weight, ridge = float(arrays["sparse_weight"]), float(arrays["sparse_ridge"])
        sparse = SparsePenalty(weight, ridge, arrays["sparse_basis"], arrays["sparse_coordinates"])
    predictor = Predictor(
        arrays["response"],
        arrays.get("penalty"),
        free=checks.count("free", header["free"], least=0, most=arrays["response"].shape[1]),
        sparse=sparse,
        chosen=header["chosen"],
    )
    agent._restore(Controller(coordinates, predictor, agent.solver), arrays)
    return agent


def save_policy(policy: Policy, path: FilePath) -> None:
    header = {
        "kind": "policy",
        "task": policy.scaling.task.to_dict(),
        "layers": len(policy.layers),
        "activation": policy.activation,
        "squash": policy.squash,
        "recipe": policy.recipe,
    }
    arrays = {name: getattr(policy.scaling, name) for name in _SCALES}
    for index, (weight, bias) in enumerate(policy.layers):
        arrays |= {f"weight_{index}": weight, f"bias_{index}": bias}
    write_archive(path, FORMAT, header, arrays)


def _policy(header: dict[str, Any], arrays: dict[str, Any]) -> Policy:
    task = Task(**header["task"])
    sizes = zip(_SCALES, [task.inputs, task.inputs, task.outputs], strict=True)
    scaling = Scaling(task, *(_per_channel(name, arrays, size) for name, size in sizes))
    layers = [(arrays[f"weight_{i}"], arrays[f"bias_{i}"]) for i in range(header["layers"])]
    return Policy(layers, header["activation"], header["squash"], scaling, dict(header["recipe"]))


def _per_channel(name: str, arrays: dict[str, Any], channels: int) -> checks.Array:
    values = checks.exact(name, arrays[name], (channels,))
    if not name.endswith("centre") and (values <= 0).any():
        raise InputError(f"{name} must be above 0")
    return values
