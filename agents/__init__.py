"""Data-driven predictive controllers and trained policies behind one `act(obs)` interface."""

from agents.adaptive_spc import AdaptiveSPC
from agents.base import PredictiveAgent
from agents.causal_spc import CausalSPC
from agents.control.receding import Plan
from agents.deepc import DeePC
from agents.export.writing import export_c
from agents.files import load, shipped_policy
from agents.fixed import from_predictor
from agents.gamma_ddpc import GammaDDPC
from agents.identification.dataset import Dataset
from agents.iv_deepc import AveragedDeePC, IVDeePC
from agents.kernel_spc import KernelSPC
from agents.loop import Loop
from agents.n4sid import N4SID
from agents.oracle import OracleMPC
from agents.pid import PID
from agents.policy import Policy
from agents.predictor import Predictor
from agents.protocol import Agent
from agents.sb3_agent import SB3Agent
from agents.spc import SPC

__all__ = [
    "N4SID",
    "PID",
    "SPC",
    "AdaptiveSPC",
    "Agent",
    "AveragedDeePC",
    "CausalSPC",
    "Dataset",
    "DeePC",
    "GammaDDPC",
    "IVDeePC",
    "KernelSPC",
    "Loop",
    "OracleMPC",
    "Plan",
    "Policy",
    "PredictiveAgent",
    "Predictor",
    "SB3Agent",
    "export_c",
    "from_predictor",
    "load",
    "shipped_policy",
]
