"""The alarm's thresholds."""

import math
from typing import NamedTuple

import numpy as np

from agents.base import PredictiveAgent
from agents.loop.symptoms import BATCH_STEPS, TRANSIENT_BATCHES
from ddpc_gym import Task
from ddpc_gym.checks import Array

# A prediction error is far above the fit's at this many times its RMS, or at this share of the
# output's size in the data if the fit was nearly exact.
_ERROR_FACTOR, _MIN_PREDICTION_ERROR = 6.0, 0.03
# From peak to peak, in the fit's errors and the output's size; the lesser counts. Hum and hunting
# on a sticking valve stay below the first. The second is for noisy plants, just beyond their noise.
_SWING_WEIGHTS = np.array([[20.0, 0.05], [8.0, 0.5]])
# A sensor that repeats a value less often than this in the data is too noisy to stand still.
_MAX_NOISY_REPEATS = 0.1


class Thresholds(NamedTuple):
    """By output, in straightened signals; infinite where the agent's data cannot tell.

    Attributes:
        swing: An error of half this size is worth a word.
        offset: An error that may last, since a controller need not have integral action.
        surprise: For the prediction error.
        noise: The fit's error, for a sensor that was too noisy to stand still in the data.
        patience: The batches for which a loop may make no progress: two plans.
    """

    swing: Array
    offset: Array
    large_error: Array
    noise: Array
    patience: int

    @classmethod
    def of(cls, agent: PredictiveAgent | None, task: Task) -> "Thresholds":
        unknown = np.full(task.outputs, math.inf)
        if agent is None:
            return cls(unknown, unknown, unknown, unknown, TRANSIENT_BATCHES)
        scales, baseline = agent._any_controller.scaling.y_scale, agent._metadata.baseline
        patience = max(TRANSIENT_BATCHES, math.ceil(2 * agent._any_controller.steps / BATCH_STEPS))
        if baseline is None:
            return cls(scales, scales, unknown, unknown, patience)
        return cls(
            (_SWING_WEIGHTS @ [baseline.error, scales]).min(axis=0),
            np.maximum(_ERROR_FACTOR * baseline.error, scales),
            np.maximum(_ERROR_FACTOR * baseline.error, _MIN_PREDICTION_ERROR * scales),
            np.where(baseline.repeats < _MAX_NOISY_REPEATS, baseline.error, math.inf),
            patience,
        )
