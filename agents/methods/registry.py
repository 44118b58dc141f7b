"""The predictive agents by name, as the command line and saved files call them."""

from agents.base import PredictiveAgent
from agents.methods.adaptive_spc import AdaptiveSPC
from agents.methods.causal_spc import CausalSPC
from agents.methods.deepc import DeePC
from agents.methods.gamma_ddpc import GammaDDPC
from agents.methods.iv_deepc import AveragedDeePC, IVDeePC
from agents.methods.kernel_spc import KernelSPC
from agents.methods.n4sid import N4SID
from agents.methods.spc import SPC

_LINEAR = (DeePC, AveragedDeePC, IVDeePC, SPC, CausalSPC, GammaDDPC, AdaptiveSPC, N4SID)
DATA_DRIVEN: dict[str, type[PredictiveAgent]] = {kind._stored_as: kind for kind in _LINEAR}
# The kernel's fit takes a second, so it is not among those that a study runs by default.
METHODS = DATA_DRIVEN | {KernelSPC._stored_as: KernelSPC}


def name_of(agent: PredictiveAgent) -> str:
    """A built-in method's name, or else that of the agent's class."""
    return agent._stored_as if type(agent) in METHODS.values() else type(agent).__name__
