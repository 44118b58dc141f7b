"""The predictive agents by name, as the command line and saved files call them."""

from agents.adaptive_spc import AdaptiveSPC
from agents.base import PredictiveAgent
from agents.causal_spc import CausalSPC
from agents.deepc import DeePC
from agents.gamma_ddpc import GammaDDPC
from agents.iv_deepc import AveragedDeePC, IVDeePC
from agents.n4sid import N4SID
from agents.spc import SPC

_METHODS = (DeePC, AveragedDeePC, IVDeePC, SPC, CausalSPC, GammaDDPC, AdaptiveSPC, N4SID)
DATA_DRIVEN: dict[str, type[PredictiveAgent]] = {kind._stored_as: kind for kind in _METHODS}
