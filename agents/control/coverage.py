"""The warning of a set-point at which a kernel model cannot be trusted, or cannot arrive."""

import warnings

import numpy as np

from agents.control.window import ObservationIndices
from agents.models.gaussian_process import KernelModel
from ddpc_gym import DDPCWarning, Task
from ddpc_gym.checks import Array
from ddpc_gym.numerics import SOLVER_TOLERANCE

# A saturation level is known to about this fraction of the data's range.
_LEVEL_TOLERANCE = 0.01


class Coverage:
    """Watches the set-points of the tracked outputs.

    One is far outside the data if it is further from the data's range than that range is wide. One
    beyond a saturation is out of reach, unless it is as near as the level's own estimate may be.
    """

    def __init__(self, task: Task, model: KernelModel) -> None:
        self._span, self._places = model.span, ObservationIndices(task).reference[-1]
        width = np.ptp(model.span, axis=0) + SOLVER_TOLERANCE * np.abs(model.span).max(axis=0)
        self._levels, outwards = model.output_levels, np.array([[-1.0], [1.0]])
        far = outwards * model.span + width
        self._far = outwards * far
        reach = np.minimum(far, outwards * self._levels + _LEVEL_TOLERANCE * width)
        reach[:, task.error_weight.diagonal() == 0] = np.inf
        self._ends = (outwards * reach).T.tolist()

    def warn_if_outside(self, obs: Array) -> bool:
        """Look at the last set-points of an observation, and return whether it has warned."""
        for output, set_point in enumerate(obs[self._places].tolist()):
            if not self._ends[output][0] <= set_point <= self._ends[output][1]:
                text = f"The set-point {set_point:.4g} of output {output + 1} lies "
                warnings.warn(text + self._reason(output, set_point), DDPCWarning, stacklevel=5)
                return True
        return False

    def _reason(self, output: int, set_point: float) -> str:
        (low, high), (least, most) = self._span[:, output], self._far[:, output]
        if least <= set_point <= most:
            return (
                f"beyond {np.clip(set_point, *self._levels[:, output]):.4g}, where the data shows "
                "it to saturate. If the plant can go further, record data that does."
            )
        return (
            f"far outside the data, which spans {low:.4g} to {high:.4g}. The model can only guess "
            "there. Record data that comes closer, with larger inputs or longer holds."
        )
