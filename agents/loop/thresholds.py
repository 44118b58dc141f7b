"""Alarm thresholds for a running loop, scaled to the data that the agent was fitted to.

The loop's alarm, its frozen-sensor test and the C export all take their thresholds from here. The
rules are heuristics. With sigma an output's standard deviation in the data, and e the RMS one-step
prediction error of the fit:

    swing       = min(20 e + 0.05 sigma, 8 e + 0.5 sigma)
    offset      = max(6 e, sigma)
    large_error = max(6 e, 0.03 sigma)
"""

import math
from typing import NamedTuple

import numpy as np

from agents.base import PredictiveAgent
from agents.loop.symptoms import BATCH_STEPS, TRANSIENT_BATCHES
from ddpc_gym import Task
from ddpc_gym.checks import Array

# An error is too large to be noise at this multiple of the fit's RMS prediction error.
_ERROR_FACTOR = 6.0
# A large prediction error must also exceed this fraction of the output's standard deviation, since
# the fit may have been nearly exact.
_MIN_PREDICTION_ERROR = 0.03
# The rows weigh [e, sigma] in `swing`. The first bound tolerates a periodic disturbance, and the
# small limit cycle of a sticking valve. On a noisy plant it would hide an oscillation, so the
# second, which lies just above the noise, caps it.
_SWING_WEIGHTS = np.array([[20.0, 0.05], [8.0, 0.5]])
# A sensor counts as noisy, so that repeated readings suggest a fault, if less than this fraction of
# its samples in the data repeat the previous one.
_MAX_NOISY_REPEATS = 0.1


class Thresholds(NamedTuple):
    """The thresholds of one agent's alarm.

    Arrays have shape (outputs,). They are in the units of the outputs, after any static
    nonlinearity of the model, and are infinite where the agent's data gives no threshold. If the
    fit's errors were not stored, `swing` and `offset` are the outputs' standard deviations.

    Attributes:
        swing: The smallest peak-to-peak control error that counts as an oscillation. An output
            counts as off its target if its error exceeds half of this.
        offset: The largest control error that may last, since a controller need not have integral
            action.
        large_error: The one-step prediction error beyond which the model is taken to be wrong.
        noise: The fit's RMS error, for a sensor whose readings seldom repeated in the data.
        patience: The number of batches of `BATCH_STEPS` steps for which an error may fail to
            shrink: two planning horizons, and at least `TRANSIENT_BATCHES`.
    """

    swing: Array
    offset: Array
    large_error: Array
    noise: Array
    patience: int

    @classmethod
    def of(cls, agent: PredictiveAgent | None, task: Task) -> "Thresholds":
        """Derive the thresholds from a fitted agent. None stands for an agent without a model."""
        unknown = np.full(task.outputs, math.inf)
        if agent is None:
            return cls(unknown, unknown, unknown, unknown, TRANSIENT_BATCHES)
        scales, baseline = agent._any_controller.scaling.y_scale, agent._metadata.baseline
        patience = max(
            TRANSIENT_BATCHES, math.ceil(2 * agent._any_controller.optimiser.steps / BATCH_STEPS)
        )
        if baseline is None:
            return cls(scales, scales, unknown, unknown, patience)
        return cls(
            (_SWING_WEIGHTS @ [baseline.error, scales]).min(axis=0),
            np.maximum(_ERROR_FACTOR * baseline.error, scales),
            np.maximum(_ERROR_FACTOR * baseline.error, _MIN_PREDICTION_ERROR * scales),
            np.where(baseline.repeats < _MAX_NOISY_REPEATS, baseline.error, math.inf),
            patience,
        )
