"""The import paths of earlier releases, for modules that have moved since.

`FORMER_PATHS` is the one table of them. An import that finds no file falls through to
`AliasFinder`, which returns a module that forwards every name to the present one.
"""

import importlib
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Present module: its former paths, the oldest first. The digest in a training checkpoint names
# modules by their oldest path, so never reorder a row, and add one when a module of ddpc_gym moves.
FORMER_PATHS = {
    "ddpc_gym.dynamics.conversion": ["ddpc_gym.systems"],
    "ddpc_gym.dynamics.feedback": ["ddpc_gym.feedback"],
    "ddpc_gym.dynamics.nonlinear": ["ddpc_gym.nonlinear"],
    "ddpc_gym.dynamics.plant": ["ddpc_gym.plants", "ddpc_gym.dynamics"],
    "ddpc_gym.envs.episodic": ["ddpc_gym.episodic"],
    "ddpc_gym.envs.tracking": ["ddpc_gym.env"],
    "ddpc_gym.envs.vector": ["ddpc_gym.vector"],
    "ddpc_gym.plants.heated_room": ["ddpc_gym.disturbed"],
    "ddpc_gym.plants.quadruple_tank": ["ddpc_gym.tanks"],
    "ddpc_gym.rl.scaling": ["ddpc_gym.scaling"],
    "ddpc_gym.rl.wrappers": ["ddpc_gym.wrappers"],
    "ddpc_gym.setups.episodic": ["ddpc_gym.episodic_setup"],
    "ddpc_gym.setups.tracking": ["ddpc_gym.setups"],
    "ddpc_gym.setups.wrapped_env": ["ddpc_gym.foreign"],
    "ddpc_gym.signals.excitations": ["ddpc_gym.excitations"],
    "ddpc_gym.signals.references": ["ddpc_gym.references"],
    "agents.control.mpc": [
        "agents.controller",
        "agents.control.controller",
        "agents.control.receding",
    ],
    "agents.identification.dataset": ["agents.data"],
    "agents.methods.adaptive_spc": ["agents.adaptive_spc"],
    "agents.methods.causal_spc": ["agents.causal_spc"],
    "agents.methods.direct.deepc": ["agents.deepc"],
    "agents.methods.fixed": ["agents.fixed"],
    "agents.methods.direct.gamma_ddpc": ["agents.gamma_ddpc"],
    "agents.methods.direct.iv_deepc": ["agents.iv_deepc"],
    "agents.methods.kernel_spc": ["agents.kernel_spc"],
    "agents.methods.n4sid": ["agents.n4sid"],
    "agents.methods.oracle": ["agents.oracle"],
    "agents.methods.pid": ["agents.pid"],
    "agents.methods.spc": ["agents.spc"],
    "agents.models.predictor": ["agents.predictor"],
    "agents.rl.policy": ["agents.policy"],
    "agents.rl.sb3_agent": ["agents.sb3_agent"],
    "evaluation.benchmark.episodes": ["evaluation.episodes"],
    "evaluation.benchmark.paper": ["evaluation.paper"],
    "evaluation.benchmark.results": ["evaluation.results"],
    "evaluation.benchmark.scenarios": ["evaluation.scenarios"],
    "evaluation.benchmark.studies": ["evaluation.studies"],
    "evaluation.benchmark.training": ["evaluation.training"],
    "evaluation.benchmark.training.run": ["evaluation.training.run"],
    "evaluation.commissioning.fitting": ["evaluation.logs.fitting"],
    "evaluation.commissioning.logs": ["evaluation.logs"],
    "evaluation.commissioning.logs.log": ["evaluation.logs.log"],
    "evaluation.commissioning.rigs": ["evaluation.rigs"],
    "evaluation.commissioning.step_test.recording": ["evaluation.rigs.recording"],
}
# Classes and fields of a setup that were renamed. A checkpoint's digest keeps their former names.
FORMER_NAMES = {"WrappedEnv": "Foreign", "wrapped_env": "foreign"}
_PRESENT_PATHS = {former: now for now, paths in FORMER_PATHS.items() for former in paths}


class AliasFinder:
    """An import hook for the former paths. It stands last in `sys.meta_path`, after all files."""

    @classmethod
    def find_spec(cls, name: str, *_: Any) -> ModuleSpec | None:
        if name not in _PRESENT_PATHS:
            return None
        # As a package with no folder, so that former paths below it come here too.
        return ModuleSpec(name, cls, is_package=True)  # type: ignore[arg-type]

    @staticmethod
    def create_module(spec: ModuleSpec) -> None:
        """Use Python's default module."""

    @staticmethod
    def exec_module(alias: ModuleType) -> None:
        present = importlib.import_module(_PRESENT_PATHS[alias.__name__])

        def forward(name: str) -> Any:
            if name == "__all__":  # for `from module import *`
                return [public for public in dir(present) if not public.startswith("_")]
            if name.startswith("__") or f"{alias.__name__}.{name}" in _PRESENT_PATHS:
                return former_submodule(alias.__name__, name)
            return getattr(present, name)

        vars(alias).update(__getattr__=forward, __dir__=present.__dir__)


def former_submodule(package: str, name: str) -> ModuleType:
    """The module that `package.name` was, for a package's `__getattr__`, as in `agents.spc.SPC`."""
    if f"{package}.{name}" not in _PRESENT_PATHS:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return importlib.import_module(f"{package}.{name}")
