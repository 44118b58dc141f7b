"""Conversion of a stable-baselines3 model's learning state to and from plain arrays.

`train` stores these arrays in checkpoint.npz, so that an interrupted run can resume. The library's
own files are pickles, which can run code when loaded, and so are not used. The replay buffer of SAC
and TD3 is not part of the state.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

# This is the version of the format of checkpoint.npz. A file with a higher one is refused.
FORMAT = 1
_STATISTICS = ("mean", "var", "count")


def state_of(model: Any) -> dict[str, Any]:
    """Collect the network weights, optimiser moments, SAC's temperature and running statistics."""
    arrays = {name: tensor.detach().numpy() for name, tensor in _tensors(model).items()}
    for name, optimiser in _optimisers(model).items():
        for index, moments in optimiser.state_dict()["state"].items():
            arrays |= {f"{name}:{index}:{key}": value.numpy() for key, value in moments.items()}
    for name, running in _running_statistics(model).items():
        arrays |= {f"{name}:{key}": getattr(running, key) for key in _STATISTICS}
    return arrays


def restore(model: Any, arrays: Mapping[str, Any]) -> None:
    """Load the arrays from `state_of` into a model of the same architecture, in place."""
    for name, tensor in _tensors(model).items():
        np.copyto(tensor.detach().numpy(), arrays[name])
    for name, optimiser in _optimisers(model).items():
        state: dict[int, dict[str, torch.Tensor]] = {}
        for entry, value in arrays.items():
            if entry.startswith(f"{name}:"):
                _, index, key = entry.split(":")
                state.setdefault(int(index), {})[key] = torch.tensor(value)
        optimiser.load_state_dict(optimiser.state_dict() | {"state": state})
    for name, running in _running_statistics(model).items():
        for key in _STATISTICS:
            setattr(running, key, np.float64(arrays[f"{name}:{key}"]))


def _running_statistics(model: Any) -> dict[str, Any]:
    """The running means and variances of the model's `VecNormalize` wrapper, if it has one."""
    if not (normaliser := model.get_vec_normalize_env()):
        return {}
    of_observations = {"observation": normaliser.obs_rms} if normaliser.norm_obs else {}
    return {"reward": normaliser.ret_rms} | of_observations


def _tensors(model: Any) -> dict[str, torch.Tensor]:
    tensors = dict(model.policy.state_dict())
    if getattr(model, "log_ent_coef", None) is not None:
        tensors["log_ent_coef"] = model.log_ent_coef
    return tensors


def _optimisers(model: Any) -> dict[str, torch.optim.Optimizer]:
    owners = {name: getattr(model, name, None) for name in ("policy", "actor", "critic")}
    found = {name: getattr(owner, "optimizer", None) for name, owner in owners.items()}
    found["temperature"] = getattr(model, "ent_coef_optimizer", None)
    return {name: optimiser for name, optimiser in found.items() if optimiser is not None}
