"""What a test has learnt so far: the rows, the noise, the model and what follows from them."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from agents.identification.diagnostics.coverage import levels
from agents.identification.diagnostics.spikes import bridge_gaps, find_spikes
from agents.identification.process.online_fit import OnlineFit
from agents.models.hammerstein_wiener import ChannelNonlinearities
from agents.models.miso_process import OutputModel
from agents.models.process_model import ERROR_FLOOR
from ddpc_gym.checks import Array

# In chi-squared. A search over hundreds of shapes finds some tens in noise.
_DETECTION_EVIDENCE = 100.0
# With so much evidence, and so much of the band crossed, no later load can cast doubt on an effect.
_CERTAIN_EVIDENCE, _CERTAIN_SPAN = 600.0, 0.2
# Of a curve, once its signal has been all over its range.
_MAX_SEGMENTS = 8
# Of the inputs' range: the step by which an integrator's time scale is measured.
_REFERENCE_STEP = 0.25
# With fewer samples to a hold, a sample more or less would decide where the output turns.
_MIN_TIME_SCALE = 6
# So many samples may be averaged against noise, however fast the plant is.
_BASE_WINDOW = 7
# Slopes that differ by less than this factor are within any loop's margins.
_NONLINEAR_SLOPE_RATIO = 1.4


class OnlineEstimate:
    """Inputs count from their start in shares of their range, outputs in shares of their band.

    Attributes:
        noise: Each output's standard deviation.
        seen: The least and the largest value of each output, without noise and spikes.
        evidence, effects: By output and input: as for `ChannelModel`, and whether that convinces.
        time_scale: The samples that the slowest direction takes to 63% of a step. If a strong step
            crosses the band sooner, as on an integrator, it is that time.
    """

    def __init__(self, inputs: int, outputs: int) -> None:
        self._rows, self._inputs, self.samples = np.zeros((256, inputs + outputs)), inputs, 0
        self.models = [OutputModel() for _ in range(outputs)]
        self.noise = self._noise_at_rest = np.full(outputs, ERROR_FLOOR)
        self.output_range, self.time_scale = np.zeros((2, outputs)), _MIN_TIME_SCALE
        self.evidence, self._was_at_rest = np.zeros((outputs, inputs)), True
        self.effects: NDArray[np.bool_] = self.evidence > 0
        self._certain = self.effects

    def add(self, u: Array, y: Array) -> None:
        if self.samples == len(self._rows):
            self._rows = np.vstack([self._rows, self._rows])
        self._rows[self.samples] = np.append(u, y)
        self.samples += 1

    @property
    def u(self) -> Array:
        return self._rows[: self.samples, : self._inputs]

    @property
    def y(self) -> Array:
        return self._rows[: self.samples, self._inputs :]

    @property
    def edge_distance(self) -> Array:
        """How far each output has stayed from the lower and from the upper end of its band."""
        return np.array([self.output_range[0], 1 - self.output_range[1]])

    @property
    def curves(self) -> ChannelNonlinearities:
        return ChannelNonlinearities(enumerate(model.curve for model in self.models))

    @property
    def dead_time(self) -> float:
        """The shortest."""
        paths = (self.models[output].paths[c] for output, c in np.argwhere(self.effects))
        return min((path.dynamics.dead_time for path in paths), default=0.0)

    @property
    def parameter_counts(self) -> NDArray[np.int_]:
        """By output and input: how many numbers describe the path."""
        counts = np.zeros(self.effects.shape, dtype=int)
        for output, channel in np.argwhere(self.effects):
            model = self.models[output]
            slopes = np.abs(model.paths[channel].slopes)
            is_nonlinear = any(
                s.max() > _NONLINEAR_SLOPE_RATIO * s.min() for s in (slopes, model.curve.slopes)
            )
            counts[output, channel] = 4 + (len(slopes) if is_nonlinear else 1)
        return counts

    @property
    def relative_error(self) -> float:
        """The relative error of the least certain among each signal's clearest responses."""
        shown = np.where(self.effects, self.evidence.clip(min=_DETECTION_EVIDENCE), 0.0)
        clearest = np.append(shown.max(axis=0), shown.max(axis=1))
        parameter_counts = self.parameter_counts.sum(axis=1).max()
        return float(np.sqrt(parameter_counts / clearest[clearest > 0].min(initial=np.inf)))

    @property
    def window(self) -> int:
        """Samples whose median has no spike, and noise within a hundredth of the band if it can."""
        wanted = np.square(self.noise.max() / 0.01)
        return int(np.clip(wanted, 2, max(self.time_scale / 3, _BASE_WINDOW))) | 1

    def cleaned_outputs(self) -> Array:
        """The outputs, with lost readings and spikes bridged."""
        bridged = (bridge_gaps(signal, np.isnan(signal)) for signal in self.y.T)
        return np.transpose([bridge_gaps(signal, find_spikes(signal)) for signal in bridged])

    def smoothed_outputs(self) -> Array:
        return self._moving_average(self.cleaned_outputs())

    def measure_noise(self, samples: int) -> tuple[Array, Array]:
        """Take the noise from the last samples of rest. Returns the level, and any true change."""
        y, line = self.cleaned_outputs()[-samples:], np.vander(np.linspace(-1, 0, samples), 2)
        change, level = trend = np.linalg.lstsq(line, y)[0]
        self.noise = self._noise_at_rest = np.maximum((y - line @ trend).std(axis=0), ERROR_FLOOR)
        change = np.where(np.abs(change) > 3 * self.noise, change, 0.0)
        self._was_at_rest &= not change.any()
        return level, change

    def refit(self, searched: list[int]) -> None:
        smooth = self._moving_average(y := self.cleaned_outputs())
        self.output_range = np.array([smooth.min(axis=0), smooth.max(axis=0)])
        crossed, moved = np.ptp(smooth, axis=0), np.flatnonzero(self.u.any(axis=0)).tolist()
        steps = {channel: levels(self.u[:, channel], _MAX_SEGMENTS + 1) for channel in moved}
        for output, model in enumerate(self.models):
            segments = int(np.clip((_MAX_SEGMENTS + 2) * crossed[output], 1, _MAX_SEGMENTS))
            low, high = self.output_range[:, output]
            knots = np.linspace(low - ERROR_FLOOR, high + ERROR_FLOOR, segments + 1)
            online_fit = OnlineFit(self.u, y[:, output], steps, knots, self._was_at_rest)
            self.models[output] = model = online_fit.fit(model, searched)
            self.evidence[output, moved] = [model.paths[channel].evidence for channel in moved]
        self._certain = (
            self._certain | (self.evidence > _CERTAIN_EVIDENCE) & (crossed > _CERTAIN_SPAN)[:, None]
        )
        self.effects = self._certain | (self.evidence > _DETECTION_EVIDENCE)
        self.time_scale = self._estimate_time_scale()
        errors = np.diff(y - self.curves.inverse(self.simulate(self.u[:0])), axis=0)
        self.noise = np.maximum(errors.std(axis=0) / 2**0.5, self._noise_at_rest)

    def simulate(self, ahead: Array) -> Array:
        """The model's g(y) for the rows so far, and for those inputs after them."""
        u = np.vstack([self.u, ahead])
        return np.column_stack([model.simulate(u) for model in self.models])

    def _moving_average(self, y: Array) -> Array:
        return uniform_filter1d(y, self.window, axis=0, mode="mirror")

    def _estimate_time_scale(self) -> int:
        # A move must outlast the average that makes its outputs legible.
        shortest = max(_MIN_TIME_SCALE, 3 * (min(self.window, _BASE_WINDOW) - 1))
        if not (effects := self.effects).any():
            return shortest
        times = np.unique(np.geomspace(1, 3 * self.samples, 300).astype(int))
        steps = np.zeros((len(times), *effects.shape))
        for output, channel in np.argwhere(effects):
            path = self.models[output].paths[channel]
            step = path.dynamics.response(np.full(times[-1], _REFERENCE_STEP * path.mean_slope))
            steps[:, output, channel] = step[times - 1]
        shown = steps[:, effects.any(axis=1)][:, :, effects.any(axis=0)]
        weakest = np.linalg.svd(shown, compute_uv=False)[:, -1]
        first = (weakest >= min(0.63 * weakest.max(), 1.0)).argmax()
        return max(int(times[first]), shortest)
