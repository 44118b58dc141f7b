"""Notice during a step test that an output no longer follows its inputs.

The test's model is fitted anew after each step, and would soon explain a fault away. So the
readings are held against a model from before it. Signals are scaled as in `OnlineEstimate`.
"""

from collections import deque

import numpy as np

from agents.loop.frozen import MIN_MISSED_UPDATES
from agents.models.miso_process import OutputModel
from ddpc_gym.checks import Array
from evaluation.commissioning.rigs.description import Description
from evaluation.commissioning.step_test.excursions import CONFIRMING_READINGS
from evaluation.commissioning.step_test.online_estimate import OnlineEstimate

# Of the band. A reading is frozen if it hides a clear move. An early model may be far off, so until
# one is validated, a move that stays within the band and does no harm must be large.
_CLEAR_MOVE, _LARGE_MOVE = 0.12, 0.5
# Quantisation, at both ends of a move and in the model's fit, hides so many of the sensor's steps.
_SENSOR_STEPS = 5
# Noise shows in so many readings under held inputs, as half as many values that go up and down.
# Twice as many readings are then never all equal.
_NOISE_WINDOW = 10
# Of an input's range. Without a model, a reading must move before a probe goes further than this.
_MAX_BLIND_SPAN = 0.5
# Of the band. A model is validated once it has predicted such a move, to this share of it.
_VALIDATING_MOVE, _VALIDATING_ERROR = 0.2, 0.3
# Of the band. A validated model that errs so much shows a fault: with extrapolation, and without.
_FAULT_ERROR, _FAULT_ERROR_WITHIN_DATA = 0.6, 0.3
# Samples that a simulation looks ahead, so that it need not be repeated while the inputs are held.
_LOOK_AHEAD = 200


class Supervisor:
    """Follows a test's samples, and says why it must stop."""

    def __init__(self, rig: Description, estimate: OnlineEstimate) -> None:
        self._rig, self._estimate, self._inputs = rig, estimate, _InputHistory(len(rig.inputs))
        self._freeze_detectors = [_FreezeDetector(self._inputs) for _ in rig.outputs]
        self._mismatch_detectors = [_MismatchDetector(self._inputs) for _ in rig.outputs]

    def fault(self, u: Array, y: Array) -> str:
        """Take in a sample. Returns the fault that it shows, or an empty text."""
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
    """All inputs so far. `changed_at` is the row at which they last changed."""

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
    """A model's simulation with the real inputs, from the present reading `start` on.

    Args:
        extrapolates: Otherwise the inputs are cut to the range that the model was fitted to.
    """

    def __init__(
        self, model: OutputModel, inputs: _InputHistory, start: float, extrapolates: bool = True
    ) -> None:
        self.model, self._inputs, self.start, self._row = model, inputs, start, inputs.count - 1
        self._extrapolates, self._made_at = extrapolates, -1
        self._moves: Array = np.zeros((0, 2))

    def now(self) -> Array:
        """The output now: by the whole response, and by the forced response alone.

        The second leaves out what would have come with the inputs held. An early model may take
        a lag for an integrator, and so go on moving where the plant has come to rest.
        """
        inputs = self._inputs
        if inputs.changed_at > self._made_at or inputs.count > len(self._moves):
            u = np.pad(inputs.rows, ((0, _LOOK_AHEAD), (0, 0)), mode="edge")
            for channel, path in () if self._extrapolates else self.model.paths.items():
                u[:, channel] = u[:, channel].clip(path.levels[0], path.levels[-1])
            z = self.model.simulate(u)
            u[self._row :] = u[self._row]
            self._moves = np.column_stack([z - z[self._row], z - self.model.simulate(u)])
            self._made_at = inputs.count - 1
        return self._moved_by(self._moves[inputs.count - 1])

    def by_input(self) -> Array:
        """The output now, by the forced response to each input alone."""
        u = self._inputs.rows
        held = np.where(np.arange(len(u))[:, None] < self._row, u, u[self._row])
        alone = [np.where(is_free, u, held) for is_free in np.eye(u.shape[1], dtype=bool)]
        ends = np.array([self.model.simulate(each)[-1] for each in alone])
        return self._moved_by(ends - self.model.simulate(held)[-1])

    def _moved_by(self, moves: Array) -> Array:
        curve = self.model.curve
        return curve.inverse(curve(np.array(self.start)) + moves)


class _FreezeDetector:
    """A reading that stands still for `samples` samples."""

    def __init__(self, inputs: _InputHistory) -> None:
        self._inputs, self._recent = inputs, deque[float](maxlen=_NOISE_WINDOW)
        self.samples = self._readings = self._changes = self._since_row = 0
        self._resolution, self._rests_at = 0.0, np.nan
        self._is_noisy = self._was_moving = False
        self._forecast: _Forecast | None = None

    def is_frozen(self, y: float, model: OutputModel | None, is_validated: bool) -> bool:
        if not self._recent or y != self._recent[-1]:
            self._note_change(y)
            self._forecast = _Forecast(model, self._inputs, y) if model else None
            return False
        self._recent.append(y)
        self.samples += 1
        if self.samples < MIN_MISSED_UPDATES * self._readings / self._changes:
            return False
        moves = self._forecast.now() - y if self._forecast else np.zeros(2)
        # A reading that stops in full flight has not come to rest, whatever the inputs did since.
        move = float(moves[0] if self._was_moving else min(moves, key=abs))
        hidden = _SENSOR_STEPS * self._resolution
        # A sensor may rest at an end of its scale, as a flow meter does at 0.
        if self._is_noisy and self.samples >= 2 * _NOISE_WINDOW and y != self._rests_at:
            return self._inputs.changed_at > self._since_row or abs(move) > hidden
        is_lenient = not is_validated and 0 <= y + move <= 1
        return abs(move) > hidden + (_LARGE_MOVE if is_lenient else _CLEAR_MOVE)

    def _note_change(self, y: float) -> None:
        recent = self._recent
        if recent and (size := abs(y - recent[-1])) < (self._resolution or _CLEAR_MOVE):
            self._resolution = size
        if self.samples >= 2 * _NOISE_WINDOW:
            self._rests_at = recent[-1]
        recent.append(y)
        self._was_moving = 2 * len(set(recent)) >= _NOISE_WINDOW
        is_held = self._inputs.count - self._inputs.changed_at >= len(recent)
        if self._was_moving and is_held and not self._is_noisy:
            moves = np.diff(recent)
            moves = moves[np.abs(moves) > 1.5 * self._resolution]  # a coarse sensor flickers by one
            reversals = int(np.count_nonzero(np.diff(np.sign(moves))))
            self._is_noisy = 2 * (reversals + 1) >= _NOISE_WINDOW
        # A long rest says nothing of how often the sensor updates.
        self._readings += 1 + min(self.samples, _NOISE_WINDOW)
        self._changes, self.samples, self._since_row = self._changes + 1, 0, self._inputs.count - 1


class _MismatchDetector:
    """A reading that leaves the simulation of the last model that was validated."""

    def __init__(self, inputs: _InputHistory) -> None:
        self._inputs, self._samples = inputs, 0
        self._candidate: _Forecast | None = None
        self.validated: list[_Forecast] = []

    def is_fault(self, y: float, model: OutputModel | None) -> bool:
        self._validate(y, model)
        # Beyond the inputs that were tried, the plant may well saturate.
        is_off = bool(self.validated) and all(
            np.abs(forecast.now() - y).min() > threshold
            for forecast, threshold in zip(
                self.validated, (_FAULT_ERROR, _FAULT_ERROR_WITHIN_DATA), strict=True
            )
        )
        # In or near the band, the sign must be wrong too: a rough model errs in a move's size.
        if is_off and -_CLEAR_MOVE <= y <= 1 + _CLEAR_MOVE:
            is_off = self._has_wrong_sign(y)
        self._samples = self._samples + 1 if is_off else 0
        return self._samples >= CONFIRMING_READINGS

    def _has_wrong_sign(self, y: float) -> bool:
        """Whether the output has moved against the forecast, and no input drives it that way.

        Where inputs oppose each other, an error in their gains can turn the sign of their sum.
        """
        forecast = self.validated[0]
        move = y - forecast.start
        if not (move * np.sign(forecast.now() - forecast.start) < -_CLEAR_MOVE).all():
            return False
        return bool((np.sign(move) * (forecast.by_input() - forecast.start) < _CLEAR_MOVE).all())

    def _validate(self, y: float, model: OutputModel | None) -> None:
        if candidate := self._candidate:
            move = abs(y - candidate.start)
            if abs(candidate.now()[0] - y) <= _VALIDATING_ERROR * max(move, _VALIDATING_MOVE):
                if move < _VALIDATING_MOVE:
                    return
                self.validated = [
                    _Forecast(model or candidate.model, self._inputs, y, each)
                    for each in (True, False)
                ]
        self._candidate = _Forecast(model, self._inputs, y) if model else None
