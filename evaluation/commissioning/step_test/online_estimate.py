"""The step test's running estimate of the plant: the data so far, the noise and a rough model.

The test plans its steps and detects faults with this estimate. After each step, `refit` fits a
Hammerstein-Wiener model to each output by output-error identification (`OnlineFit`), starting from
the previous model. Heuristic rules then derive what the test needs from it: which inputs affect
which outputs, the plant's time scale, its number of parameters and its relative error.

A path is the response of one output to one input. Its evidence is a chi-squared statistic: the rise
in the residual sum of squares if the path is left out, divided by the noise variance.

All signals are scaled. An input is its change since the start, as a fraction of its range. An
output runs from 0 to 1 over its band, the range that the test should cover. Times are in samples.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from agents.analysis.requirements import ACTUATOR_ERROR
from agents.identification.diagnostics.coverage import levels
from agents.identification.diagnostics.spikes import MEDIAN_WINDOW, bridge_gaps, find_spikes
from agents.identification.process.online_fit import OnlineFit
from agents.models.hammerstein_wiener import ChannelNonlinearities
from agents.models.miso_process import OutputModel
from agents.models.uncertainty.step_responses import MIN_STEPS_PER_SCALE
from agents.significance import ERROR_FLOOR
from ddpc_gym.checks import Array
from evaluation.commissioning.step_test.band import LARGE_RESPONSE

# A path counts as detected above this evidence. The threshold is high because, even in pure noise,
# the best of hundreds of trial models has an evidence of some tens.
_DETECTION_EVIDENCE = 100.0
# A static nonlinearity has this many linear segments once its signal has covered its whole range.
_MAX_SEGMENTS = 8
# The time scale of an integrator is measured with a step of this fraction of the input's range.
_REFERENCE_STEP = 0.25


class OnlineEstimate:
    """The scaled data of a step test so far, and what has been estimated from it.

    Attributes:
        samples: The number of samples so far.
        models: The model of each output.
        noise: The standard deviation of each output's noise.
        output_range: The minimum and maximum of each output so far, without noise and spikes, of
            shape (2, outputs).
        evidence: The evidence of each path, of shape (outputs, inputs).
        effects: Whether each path has been detected, of the same shape.
        time_scale: The samples until the step response's smallest singular value reaches 63% of its
            peak or, as on an integrator, until a large step crosses the band, if that is sooner.
    """

    def __init__(self, inputs: int, outputs: int) -> None:
        self._rows, self._inputs, self.samples = np.zeros((256, inputs + outputs)), inputs, 0
        self.models = [OutputModel() for _ in range(outputs)]
        self.noise = self._noise_at_rest = np.full(outputs, ERROR_FLOOR)
        self.output_range, self.time_scale = np.zeros((2, outputs)), MIN_STEPS_PER_SCALE
        self.evidence, self._was_at_rest = np.zeros((outputs, inputs)), True
        self.effects: NDArray[np.bool_] = self.evidence > 0
        self._certain = self.effects

    def add(self, u: Array, y: Array) -> None:
        """Append one sample. NaN in `y` marks a lost reading."""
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
        """The gaps from `output_range` to the band's lower and upper edges: (2, outputs)."""
        return np.array([self.output_range[0], 1 - self.output_range[1]])

    @property
    def curves(self) -> ChannelNonlinearities:
        """The static nonlinearities g that linearise the outputs."""
        return ChannelNonlinearities(enumerate(model.curve for model in self.models))

    @property
    def dead_time(self) -> float:
        """The shortest dead time among the detected paths, or 0 if there are none."""
        paths = (self.models[output].paths[c] for output, c in np.argwhere(self.effects))
        return min((path.dynamics.dead_time for path in paths), default=0.0)

    @property
    def parameter_counts(self) -> NDArray[np.int_]:
        """The number of parameters of each path, or 0 if it is undetected: (outputs, inputs).

        A path has four for its dynamics, and one gain or, if nonlinear, one per segment. It counts
        as linear if its slopes lie within `ACTUATOR_ERROR` of a middle value, as any loop bears
        that.
        """
        counts = np.zeros(self.effects.shape, dtype=int)
        for output, channel in np.argwhere(self.effects):
            model = self.models[output]
            slopes = np.abs(model.paths[channel].slopes)
            is_nonlinear = any(
                s.max() > ACTUATOR_ERROR**2 * s.min() for s in (slopes, model.curve.slopes)
            )
            counts[output, channel] = 4 + (len(slopes) if is_nonlinear else 1)
        return counts

    @property
    def relative_error(self) -> float:
        """The model's relative error, estimated as sqrt(parameters / evidence).

        The parameters are those of the output that has most. Each input and each output is judged
        by its clearest path, and the evidence is that of the weakest among those paths.
        """
        shown = np.where(self.effects, self.evidence.clip(min=_DETECTION_EVIDENCE), 0.0)
        clearest = np.append(shown.max(axis=0), shown.max(axis=1))
        parameter_counts = self.parameter_counts.sum(axis=1).max()
        return float(np.sqrt(parameter_counts / clearest[clearest > 0].min(initial=np.inf)))

    @property
    def window(self) -> int:
        """The odd number of samples over which the outputs are averaged or median-filtered.

        The window is long enough to reject a spike and, where the time scale allows, to bring the
        noise down to 1% of the band.
        """
        wanted = np.square(self.noise.max() / 0.01)
        return int(np.clip(wanted, 2, max(self.time_scale / 3, MEDIAN_WINDOW))) | 1

    def cleaned_outputs(self) -> Array:
        """Return the outputs, with lost readings and spikes replaced by interpolation."""
        bridged = (bridge_gaps(signal, np.isnan(signal)) for signal in self.y.T)
        return np.transpose([bridge_gaps(signal, find_spikes(signal)) for signal in bridged])

    def smoothed_outputs(self) -> Array:
        """Return the moving average of the cleaned outputs over `window` samples."""
        return self._moving_average(self.cleaned_outputs())

    def measure_noise(self, samples: int) -> tuple[Array, Array]:
        """Set `noise` from the residuals of a straight line through the last `samples` readings.

        The inputs must have been held during them.

        Returns:
            Each output's level at the line's end, and its change along the line. A change within
            three standard deviations of the noise is returned as 0.
        """
        y, line = self.cleaned_outputs()[-samples:], np.vander(np.linspace(-1, 0, samples), 2)
        change, level = trend = np.linalg.lstsq(line, y)[0]
        self.noise = self._noise_at_rest = np.maximum((y - line @ trend).std(axis=0), ERROR_FLOOR)
        change = np.where(np.abs(change) > 3 * self.noise, change, 0.0)
        self._was_at_rest &= not change.any()
        return level, change

    def refit(self, searched: list[int]) -> None:
        """Fit the models to all data so far, and update the attributes that follow from them.

        Args:
            searched: The inputs whose dynamics also get a fresh grid search, beside the warm start.
        """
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
        self.effects = self._certain | (self.evidence > _DETECTION_EVIDENCE)
        # After a large response a path stays detected, whatever a later load disturbance does.
        self._certain = self.effects & (crossed > LARGE_RESPONSE)[:, None] | self._certain
        self.time_scale = self._estimate_time_scale()
        errors = np.diff(y - self.curves.inverse(self.simulate(self.u[:0])), axis=0)
        # Differencing removes slow model errors, and doubles the variance of white noise.
        self.noise = np.maximum(errors.std(axis=0) / 2**0.5, self._noise_at_rest)

    def simulate(self, ahead: Array) -> Array:
        """Simulate the linearised outputs g(y) over the data so far and the inputs `ahead`."""
        u = np.vstack([self.u, ahead])
        return np.column_stack([model.simulate(u) for model in self.models])

    def _moving_average(self, y: Array) -> Array:
        return uniform_filter1d(y, self.window, axis=0, mode="mirror")

    def _estimate_time_scale(self) -> int:
        """Find `time_scale` from the smallest singular value of the step-response matrix."""
        # A hold must resolve the response, and outlast the smoothing window that would blur it.
        shortest = max(MIN_STEPS_PER_SCALE, 3 * (min(self.window, MEDIAN_WINDOW) - 1))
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
