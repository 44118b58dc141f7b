"""The warning of a set-point far outside the data that a kernel model was fitted to."""

import warnings

import numpy as np

from agents.control.window import ObservationIndices
from ddpc_gym import DDPCWarning, Task
from ddpc_gym.checks import Array
from ddpc_gym.numerics import SOLVER_TOLERANCE


class Coverage:
    """Warns of a set-point that lies beyond the data's `span` by more than that span's width."""

    def __init__(self, task: Task, span: Array) -> None:
        self._span, self._places = span, ObservationIndices(task).reference[-1]
        margin = np.ptp(span, axis=0) + SOLVER_TOLERANCE * np.abs(span).max(axis=0)
        margin[task.error_weight.diagonal() == 0] = np.inf
        self._ends = list(zip(span[0] - margin, span[1] + margin, strict=True))

    def warn_if_outside(self, obs: Array) -> bool:
        """Look at the last set-points of an observation, and return whether it has warned."""
        for output, set_point in enumerate(obs[self._places].tolist()):
            if not self._ends[output][0] <= set_point <= self._ends[output][1]:
                low, high = self._span[:, output]
                warnings.warn(
                    f"The set-point {set_point:.4g} of output {output} lies far outside the data, "
                    f"which spans {low:.4g} to {high:.4g}. The model can only guess there. Record "
                    "data that comes closer, with larger inputs or longer holds.",
                    DDPCWarning,
                    stacklevel=5,
                )
                return True
        return False
