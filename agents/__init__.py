"""Data-driven predictive controllers and trained policies behind one `act(obs)` interface.

    models/           what predicts: multi-step predictors, one-step models, ARX, process models
    identification/   system identification: from data to a model
    control/          model predictive control on a model, and the PID law
    analysis/         a controller in closed loop with a model: stability, margins, simulation
    tuning/           the search for a PID's gains or an MPC's weights, by that analysis
    base, methods/    the agents: each is a way from data to a model, on the shared controller
    rl/               trained policies as agents
    loop/, export/    an agent on a real plant, from Python or as C
    files             saving and loading

Each imports only those above it, and `ddpc_gym`. Nothing here imports `evaluation`.
"""

from types import ModuleType

from agents.base import PredictiveAgent
from agents.control.plan import Plan
from agents.export.writing import export_c
from agents.files import load, shipped_policy
from agents.identification.dataset import Dataset
from agents.loop import Loop
from agents.methods.adaptive_spc import AdaptiveSPC
from agents.methods.causal_spc import CausalSPC
from agents.methods.direct.closed_loop_deepc import ClosedLoopDeePC
from agents.methods.direct.deepc import DeePC
from agents.methods.direct.gamma_ddpc import GammaDDPC
from agents.methods.direct.iv_deepc import AveragedDeePC, IVDeePC
from agents.methods.direct.robust_deepc import RobustDeePC
from agents.methods.fixed import from_predictor
from agents.methods.given_model import from_model
from agents.methods.gp_mpc.agent import GPMPC
from agents.methods.kalman_mpc import KalmanMPC
from agents.methods.kernel_spc import KernelSPC
from agents.methods.n4sid import N4SID
from agents.methods.oracle import OracleMPC
from agents.methods.pid import PID
from agents.methods.spc import SPC
from agents.models.model import Model
from agents.models.predictor import Predictor
from agents.protocol import Agent
from agents.rl.policy import Policy
from agents.rl.sb3_agent import SB3Agent
from ddpc_gym import aliases

__all__ = [
    "GPMPC",
    "N4SID",
    "PID",
    "SPC",
    "AdaptiveSPC",
    "Agent",
    "AveragedDeePC",
    "CausalSPC",
    "ClosedLoopDeePC",
    "Dataset",
    "DeePC",
    "GammaDDPC",
    "IVDeePC",
    "KalmanMPC",
    "KernelSPC",
    "Loop",
    "Model",
    "OracleMPC",
    "Plan",
    "Policy",
    "PredictiveAgent",
    "Predictor",
    "RobustDeePC",
    "SB3Agent",
    "export_c",
    "from_model",
    "from_predictor",
    "load",
    "shipped_policy",
]


def __getattr__(name: str) -> ModuleType:
    return aliases.former_submodule(__name__, name)
