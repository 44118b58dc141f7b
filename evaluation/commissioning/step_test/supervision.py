"""Model-based fault detection for the step test: frozen sensors, and outputs that stop following.

`StepTest` passes every sample to `Supervisor`, and makes an emergency stop if it reports a fault.
The test's model is refitted after each step, and would soon explain a fault away. So the readings
are compared with the simulation of an earlier model. Heuristic thresholds detect three faults:

- A reading is frozen: it stays exactly constant, though the model or its earlier noise says that it
  should have changed.
- An output is far from the simulation of the last validated model, which is one that has predicted
  a sizeable move well.
- An input without any detected effect has moved over half its range while all readings were frozen.

An input is a change from the start as a fraction of its range, and an output's band, the range to
cover, runs from 0 to 1. The checks that need no model are in `excursions`.
"""

from collections import deque

import numpy as np

from agents.loop.frozen import MIN_MISSED_UPDATES
from agents.loop.readings import CONFIRMING_SAMPLES
from agents.models.miso_process import OutputModel
from ddpc_gym.checks import Array
from evaluation.commissioning.rigs.description import Description
from evaluation.commissioning.step_test.band import (
    CLEAR_RESPONSE,
    IMPLAUSIBLE_CHANGE,
    LARGE_RESPONSE,
)
from evaluation.commissioning.step_test.online_estimate import OnlineEstimate

# An early model may be far off. Until one is validated, a constant reading inside the band counts
# as frozen only if the model moves by this fraction of the band.
_UNVALIDATED_MOVE = 0.5
# Quantisation can hide a move of this many sensor steps, through its errors at both ends of the
# move and in the model's fit.
_SENSOR_STEPS = 5
# A sensor counts as noisy if, in this many readings under held inputs, about half are distinct and
# about half reverse direction. A noisy sensor that gives twice this many equal readings is suspect.
_NOISE_WINDOW = 10
# While an input has no detected effect, some reading must change before its steps span this
# fraction of its range.
_MAX_BLIND_SPAN = 0.5
# A model is validated once it predicts a change of `LARGE_RESPONSE` to within this fraction of it.
_VALIDATING_ERROR = 0.3
# A fault needs a validated model to be wrong by this fraction of the band. With the inputs clipped
# to the range of its data, it must still be wrong by `IMPLAUSIBLE_CHANGE`.
_FAULT_ERROR = 0.6


class Supervisor:
    """A detector of sensor and actuator faults, which is fed every sample of a step test.

    Args:
        rig: The rig's description, for the names and units in the messages.
        estimate: The test's online estimate, which supplies the latest models.
    """

    def __init__(self, rig: Description, estimate: OnlineEstimate) -> None:
        self._rig, self._estimate, self._inputs = rig, estimate, _InputHistory(len(rig.inputs))
        self._freeze_detectors = [_FreezeDetector(self._inputs) for _ in rig.outputs]
        self._mismatch_detectors = [_MismatchDetector(self._inputs) for _ in rig.outputs]

    def fault(self, u: Array, y: Array) -> str:
        """Check one scaled sample, and return a message on a fault, or an empty string."""
        self._inputs.add(u)
        effects, outputs = self._estimate.effects, self._rig.outputs
        for i in np.flatnonzero(~np.isnan(y)).tolist():
            model = self._estimate.models[i] if effects[i].any() else None
            signal, detector = outputs[i], self._freeze_detectors[i]
            reading = signal.amount(signal.min + y[i] * (signal.max - signal.min))
            if detector.is_frozen(y[i], model, bool(self._mismatch_detectors[i].validated)):
                return (
                    f"{signal.name} has been frozen at {reading} for {detector.samples} samples, "
                    "though the inputs should have moved it. Check its sensor, and the actuators."
                )
            if self._mismatch_detectors[i].is_fault(y[i], model):
                return (
                    f"{signal.name} no longer follows the inputs as it did: it is {reading}, over "
                    "half its band from where they should have taken it. Check the actuators and "
                    "its sensor, and look for a large load."
                )
        still = min(detector.samples for detector in self._freeze_detectors)
        for j in np.flatnonzero(~effects.any(axis=0) * bool(still)).tolist():
            if np.ptp(self._inputs.rows[-still - 1 :, j]) > _MAX_BLIND_SPAN:
                return (
                    f"{self._rig.inputs[j].name} has no effect: every reading has been frozen "
                    "while it moved over half its range. Check the sensors and the wiring. If it "
                    "has a dead zone so wide, set its key `start` beyond that."
                )
        return ""


class _InputHistory:
    """All inputs so far, in a growing array. `changed_at` is the row of their last change."""

    def __init__(self, channels: int) -> None:
        self._rows, self.count, self.changed_at = np.zeros((256, channels)), 0, 0

    @property
    def rows(self) -> Array:
        return self._rows[: self.count]

    def add(self, u: Array) -> None:
        if self.count == len(self._rows):
            self._rows = np.vstack([self._rows, self._rows])
        if self.count and (u != self._rows[self.count - 1]).any():
            self.changed_at = self.count
        self._rows[self.count], self.count = u, self.count + 1


class _Forecast:
    """The simulation of a fixed model under the applied inputs, anchored at the reading `start`.

    Args:
        extrapolates: Whether to use inputs beyond the range that the model was fitted to. Otherwise
            they are clipped to it.
    """

    def __init__(
        self, model: OutputModel, inputs: _InputHistory, start: float, extrapolates: bool = True
    ) -> None:
        self.model, self._inputs, self.start, self._row = model, inputs, start, inputs.count - 1
        self._extrapolates, self._made_at = extrapolates, -1
        self._moves: Array = np.zeros((0, 2))

    def now(self) -> Array:
        """Predict the present output twice: by the total response, and by the forced one alone.

        The forced response leaves out the free one, which would have come with the inputs held. An
        early model may mistake a lag for an integrator, and keep moving after the plant settles.
        """
        inputs = self._inputs
        if inputs.changed_at > self._made_at or inputs.count > len(self._moves):
            # The simulation runs ahead, so that it need not be repeated while the inputs are held.
            u = np.pad(inputs.rows, ((0, inputs.count), (0, 0)), mode="edge")
            for channel, path in () if self._extrapolates else self.model.paths.items():
                u[:, channel] = u[:, channel].clip(path.levels[0], path.levels[-1])
            z = self.model.simulate(u)
            u[self._row :] = u[self._row]
            self._moves = np.column_stack([z - z[self._row], z - self.model.simulate(u)])
            self._made_at = inputs.count - 1
        return self._moved_by(self._moves[inputs.count - 1])

    def by_input(self) -> Array:
        """Predict the present output from the forced response to each input alone."""
        u = self._inputs.rows
        held = np.where(np.arange(len(u))[:, None] < self._row, u, u[self._row])
        alone = [np.where(is_free, u, held) for is_free in np.eye(u.shape[1], dtype=bool)]
        ends = np.array([self.model.simulate(each)[-1] for each in alone])
        return self._moved_by(ends - self.model.simulate(held)[-1])

    def _moved_by(self, moves: Array) -> Array:
        """The outputs that result from changing the linearised `start` by `moves`."""
        curve = self.model.curve
        return curve.inverse(curve(np.array(self.start)) + moves)


class _FreezeDetector:
    """A detector of one frozen reading. `samples` counts how long it has been constant."""

    def __init__(self, inputs: _InputHistory) -> None:
        self._inputs, self._recent = inputs, deque[float](maxlen=_NOISE_WINDOW)
        self.samples = self._readings = self._changes = self._since_row = 0
        self._resolution, self._rests_at = 0.0, np.nan
        self._is_noisy = self._was_moving = False
        self._forecast: _Forecast | None = None

    def is_frozen(self, y: float, model: OutputModel | None, is_validated: bool) -> bool:
        """Take the next reading, and return whether it has been constant for implausibly long."""
        if not self._recent or y != self._recent[-1]:
            self._note_change(y)
            self._forecast = _Forecast(model, self._inputs, y) if model else None
            return False
        self._recent.append(y)
        self.samples += 1
        if self.samples < MIN_MISSED_UPDATES * self._readings / self._changes:
            return False
        moves = self._forecast.now() - y if self._forecast else np.zeros(2)
        # A reading that stops in mid-movement has not settled, so the free response counts too.
        move = float(moves[0] if self._was_moving else min(moves, key=abs))
        hidden = _SENSOR_STEPS * self._resolution
        # A sensor may rest at an end of its scale, as a flow meter does at 0.
        if self._is_noisy and self.samples >= 2 * _NOISE_WINDOW and y != self._rests_at:
            return self._inputs.changed_at > self._since_row or abs(move) > hidden
        is_lenient = not is_validated and 0 <= y + move <= 1
        return abs(move) > hidden + (_UNVALIDATED_MOVE if is_lenient else CLEAR_RESPONSE)

    def _note_change(self, y: float) -> None:
        """Learn the sensor's resolution, noisiness and update rate from a reading that changed."""
        recent = self._recent
        if recent and (size := abs(y - recent[-1])) < (self._resolution or CLEAR_RESPONSE):
            self._resolution = size
        if self.samples >= 2 * _NOISE_WINDOW:
            self._rests_at = recent[-1]
        recent.append(y)
        self._was_moving = 2 * len(set(recent)) >= _NOISE_WINDOW
        is_held = self._inputs.count - self._inputs.changed_at >= len(recent)
        if self._was_moving and is_held and not self._is_noisy:
            moves = np.diff(recent)
            # A coarse sensor flickers by one step, which is not noise.
            moves = moves[np.abs(moves) > 1.5 * self._resolution]
            reversals = int(np.count_nonzero(np.diff(np.sign(moves))))
            self._is_noisy = 2 * (reversals + 1) >= _NOISE_WINDOW
        # A long rest says nothing of how often the sensor updates.
        self._readings += 1 + min(self.samples, _NOISE_WINDOW)
        self._changes, self.samples, self._since_row = self._changes + 1, 0, self._inputs.count - 1


class _MismatchDetector:
    """A detector of one output that departs from the simulation of the last validated model.

    Attributes:
        validated: That model's forecasts with and without extrapolation; empty if there is none.
    """

    def __init__(self, inputs: _InputHistory) -> None:
        self._inputs, self._samples = inputs, 0
        self._candidate: _Forecast | None = None
        self.validated: list[_Forecast] = []

    def is_fault(self, y: float, model: OutputModel | None) -> bool:
        """Take the next reading, and return whether a large mismatch has persisted."""
        self._validate(y, model)
        # Beyond the inputs that were tried, the plant may well saturate.
        is_off = bool(self.validated) and all(
            np.abs(forecast.now() - y).min() > threshold
            for forecast, threshold in zip(
                self.validated, (_FAULT_ERROR, IMPLAUSIBLE_CHANGE), strict=True
            )
        )
        # In or near the band the sign must be wrong too, as a rough model misjudges a move's size.
        if is_off and -CLEAR_RESPONSE <= y <= 1 + CLEAR_RESPONSE:
            is_off = self._has_wrong_sign(y)
        self._samples = self._samples + 1 if is_off else 0
        return self._samples >= CONFIRMING_SAMPLES

    def _has_wrong_sign(self, y: float) -> bool:
        """Whether the output has moved against the forecast, and no input drives it that way.

        Where inputs oppose each other, an error in their gains can turn the sign of their sum.
        """
        forecast = self.validated[0]
        move = y - forecast.start
        if not (move * np.sign(forecast.now() - forecast.start) < -CLEAR_RESPONSE).all():
            return False
        return bool((np.sign(move) * (forecast.by_input() - forecast.start) < CLEAR_RESPONSE).all())

    def _validate(self, y: float, model: OutputModel | None) -> None:
        """Test a candidate model on new readings, and replace it once it passes or fails.

        If it passes, the latest model counts as validated, with forecasts that start at `y`.
        """
        if candidate := self._candidate:
            move = abs(y - candidate.start)
            if abs(candidate.now()[0] - y) <= _VALIDATING_ERROR * max(move, LARGE_RESPONSE):
                if move < LARGE_RESPONSE:
                    return
                self.validated = [
                    _Forecast(model or candidate.model, self._inputs, y, each)
                    for each in (True, False)
                ]
        self._candidate = _Forecast(model, self._inputs, y) if model else None
