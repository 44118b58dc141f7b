"""Loading of saved controllers and trained policies.

An agent's `save` writes an npz archive of plain arrays with a JSON header. `load` reads the header
to tell what kind of agent it holds, validates the arrays and rebuilds the agent.
The files hold no pickle, so loading one runs no code from it. docs/formats.md describes them.
"""

from pathlib import Path
from typing import Any

from agents.base import PredictiveAgent
from agents.control import storage
from agents.linalg import one_thread
from agents.metadata import Metadata
from agents.methods.fixed import FixedAgent
from agents.methods.gp_mpc.agent import GPMPC
from agents.methods.registry import METHODS
from agents.protocol import NEWEST_FORMAT
from agents.rl.policy import Policy
from ddpc_gym import Scaling, Task, checks
from ddpc_gym.errors import lookup
from ddpc_gym.rl.native_reward import NativeScaling, observed_indices
from ddpc_gym.storage import FilePath, read_archive, reporting_damage

POLICY_FILE = "policy.npz"
SHIPPED_POLICIES = Path(__file__).parent / "policies"


def load(path: FilePath) -> Any:
    """Load a saved controller or policy, ready for `act`. Nothing is unpickled.

    Args:
        path: A file from an agent's `save`, from `ddpc-gym design` or from `ddpc-gym fit`; or a
            folder from `ddpc-gym train`.

    Returns:
        A fitted `PredictiveAgent`, a `GPMPC`, or a `Policy`.

    Raises:
        InputError: The file is unreadable or damaged, or its format is that of a later release.
    """
    path = Path(path, POLICY_FILE) if Path(path).is_dir() else path
    header, arrays = read_archive(path, NEWEST_FORMAT)
    with reporting_damage(path), one_thread():
        readers = {"controller": _read_controller, "policy": _read_policy, "gp-mpc": GPMPC._read}
        read = lookup("kind", header["kind"], readers)
        return read(header, {name: checks.finite(name, array) for name, array in arrays.items()})


def shipped_policy(algorithm: str, env_id: str = "TwoPlate-v0") -> Policy:
    """Load a trained policy that comes with the package, as in `shipped_policy("ppo")`.

    Args:
        algorithm: The algorithm that trained it, such as "ppo", "sac" or "td3".
        env_id: The id of the environment that it was trained on.

    Returns:
        The policy, ready for `act`.

    Raises:
        InputError: No such policy is shipped. The message lists those that are.
    """
    known = {f"{p.stem} for {p.parent.name}": p for p in sorted(SHIPPED_POLICIES.glob("*/*.npz"))}
    return load(lookup("shipped policy", f"{algorithm} for {env_id}", known))


def _read_controller(header: dict[str, Any], arrays: dict[str, Any]) -> PredictiveAgent:
    kind = lookup("agent", header["agent"], METHODS | {"fixed": FixedAgent})
    agent = kind(**dict(kind._in_old_files) | header["settings"])
    controller = storage.from_stored(header, arrays, agent.solver, agent.offset_free)
    controller.hold_plans(agent.replan_every)
    agent._restore(controller, arrays)
    agent._metadata = Metadata.from_stored(header, arrays, controller.task)
    return agent


def _read_policy(header: dict[str, Any], arrays: dict[str, Any]) -> Policy:
    task = Task(**header["task"])
    layers = [(arrays[f"weight_{i}"], arrays[f"bias_{i}"]) for i in range(header["layers"])]
    read_scaling = _read_native_scaling if "windowed" in arrays else _read_tracking_scaling
    scaling = read_scaling(task, arrays)
    return Policy(layers, header["activation"], header["squash"], scaling, dict(header["recipe"]))


def _read_tracking_scaling(task: Task, arrays: dict[str, Any]) -> Scaling:
    sizes = {"input_scale": task.inputs, "change_scale": task.inputs, "span": task.outputs}
    if task.disturbances:
        sizes["disturbance_scale"] = task.disturbances
    scales = {name: storage.per_channel(name, arrays, size) for name, size in sizes.items()}
    return Scaling(task, **scales)


def _read_native_scaling(task: Task, arrays: dict[str, Any]) -> NativeScaling:
    windowed = bool(arrays["windowed"])
    features = len(observed_indices(task, windowed))
    return NativeScaling(
        task,
        windowed,
        checks.exact("mean", arrays["mean"], (features,)),
        storage.per_channel("spread", arrays, features),
        storage.per_channel("centre", arrays, task.inputs),
        storage.per_channel("reach", arrays, task.inputs),
        float(arrays["feature_limit"]),
        float(arrays["action_limit"]),
    )
