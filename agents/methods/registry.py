"""The table of built-in predictive methods, by the names that `--agent` and saved files use."""

from agents.base import PredictiveAgent
from agents.methods.adaptive_spc import AdaptiveSPC
from agents.methods.causal_spc import CausalSPC
from agents.methods.direct.closed_loop_deepc import ClosedLoopDeePC
from agents.methods.direct.deepc import DeePC
from agents.methods.direct.gamma_ddpc import GammaDDPC
from agents.methods.direct.iv_deepc import AveragedDeePC, IVDeePC
from agents.methods.direct.robust_deepc import RobustDeePC
from agents.methods.kalman_mpc import KalmanMPC
from agents.methods.kernel_spc import KernelSPC
from agents.methods.n4sid import N4SID
from agents.methods.spc import SPC

_LINEAR = (DeePC, AveragedDeePC, IVDeePC, SPC, CausalSPC, GammaDDPC, AdaptiveSPC, N4SID)
DATA_DRIVEN: dict[str, type[PredictiveAgent]] = {kind._stored_as: kind for kind in _LINEAR}
# The benchmark runs these only where they are named, so that its default stays quick.
_OTHERS = (RobustDeePC, ClosedLoopDeePC, KalmanMPC, KernelSPC)
METHODS = DATA_DRIVEN | {kind._stored_as: kind for kind in _OTHERS}


def name_of(agent: PredictiveAgent) -> str:
    """A built-in method's name, or else that of the agent's class."""
    return agent._stored_as if type(agent) in METHODS.values() else type(agent).__name__
