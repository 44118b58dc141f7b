"""What a test has learnt so far: the rows, the noise, the model and what follows from them."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from agents.identification.diagnostics.coverage import levels
from agents.identification.diagnostics.spikes import bridge_gaps, find_spikes
from agents.identification.process.online_fit import Fitting
from agents.models.hammerstein_wiener import ChannelNonlinearities
from agents.models.miso_process import OutputModel
from agents.models.process_model import EXACT
from ddpc_gym.checks import Array

# In chi-squared. A search over hundreds of shapes finds some tens in noise.
_CONVINCING = 100.0
# With so much evidence, and so much of the band crossed, no later load can cast doubt on an effect.
_CERTAIN, _CROSSED = 600.0, 0.2
# Of a curve, once its signal has been all over its range.
_SEGMENTS = 8
# Of the inputs' range: the step by which an integrator's time scale is measured.
_STRONG = 0.25
# With fewer samples to a hold, a sample more or less would decide where the output turns.
_SHORTEST_SCALE = 6
# So many samples may be averaged against noise, however fast the plant is.
_WINDOW = 7
# Slopes that differ by less than this factor are within any loop's margins.
_CURVED = 1.4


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
        self.noise = self._noise_at_rest = np.full(outputs, EXACT)
        self.seen, self.time_scale = np.zeros((2, outputs)), _SHORTEST_SCALE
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
    def room(self) -> Array:
        """How far each output has stayed from the lower and from the upper end of its band."""
        return np.array([self.seen[0], 1 - self.seen[1]])

    @property
    def curves(self) -> ChannelNonlinearities:
        return ChannelNonlinearities(enumerate(model.curve for model in self.models))

    @property
    def dead_time(self) -> float:
        """The shortest."""
        paths = (self.models[output].paths[c] for output, c in np.argwhere(self.effects))
        return min((path.dynamics.dead_time for path in paths), default=0.0)

    @property
    def unknowns(self) -> NDArray[np.int_]:
        """By output and input: how many numbers describe the path."""
        counts = np.zeros(self.effects.shape, dtype=int)
        for output, channel in np.argwhere(self.effects):
            model = self.models[output]
            slopes = np.abs(model.paths[channel].slopes)
            is_curved = any(s.max() > _CURVED * s.min() for s in (slopes, model.curve.slopes))
            counts[output, channel] = 4 + (len(slopes) if is_curved else 1)
        return counts

    @property
    def doubt(self) -> float:
        """The relative error of the least certain among each signal's clearest responses."""
        shown = np.where(self.effects, self.evidence.clip(min=_CONVINCING), 0.0)
        clearest = np.append(shown.max(axis=0), shown.max(axis=1))
        unknowns = self.unknowns.sum(axis=1).max()
        return float(np.sqrt(unknowns / clearest[clearest > 0].min(initial=np.inf)))

    @property
    def window(self) -> int:
        """Samples whose median has no spike, and noise within a hundredth of the band if it can."""
        wanted = np.square(self.noise.max() / 0.01)
        return int(np.clip(wanted, 2, max(self.time_scale / 3, _WINDOW))) | 1

    def mended(self) -> Array:
        """The outputs, with lost readings and spikes bridged."""
        whole = (bridge_gaps(signal, np.isnan(signal)) for signal in self.y.T)
        return np.transpose([bridge_gaps(signal, find_spikes(signal)) for signal in whole])

    def smoothed(self) -> Array:
        return self._averaged(self.mended())

    def hear(self, samples: int) -> tuple[Array, Array]:
        """Take the noise from the last samples of rest. Returns the level, and any true change."""
        y, line = self.mended()[-samples:], np.vander(np.linspace(-1, 0, samples), 2)
        change, level = trend = np.linalg.lstsq(line, y)[0]
        self.noise = self._noise_at_rest = np.maximum((y - line @ trend).std(axis=0), EXACT)
        change = np.where(np.abs(change) > 3 * self.noise, change, 0.0)
        self._was_at_rest &= not change.any()
        return level, change

    def refit(self, searched: list[int]) -> None:
        smooth = self._averaged(y := self.mended())
        self.seen = np.array([smooth.min(axis=0), smooth.max(axis=0)])
        crossed, moved = np.ptp(smooth, axis=0), np.flatnonzero(self.u.any(axis=0)).tolist()
        steps = {channel: levels(self.u[:, channel], _SEGMENTS + 1) for channel in moved}
        for output, model in enumerate(self.models):
            segments = int(np.clip((_SEGMENTS + 2) * crossed[output], 1, _SEGMENTS))
            low, high = self.seen[:, output]
            knots = np.linspace(low - EXACT, high + EXACT, segments + 1)
            fitting = Fitting(self.u, y[:, output], steps, knots, self._was_at_rest)
            self.models[output] = model = fitting.improved(model, searched)
            self.evidence[output, moved] = [model.paths[channel].evidence for channel in moved]
        self._certain = self._certain | (self.evidence > _CERTAIN) & (crossed > _CROSSED)[:, None]
        self.effects = self._certain | (self.evidence > _CONVINCING)
        self.time_scale = self._time_scale()
        errors = np.diff(y - self.curves.inverse(self.simulated(self.u[:0])), axis=0)
        self.noise = np.maximum(errors.std(axis=0) / 2**0.5, self._noise_at_rest)

    def simulated(self, ahead: Array) -> Array:
        """The model's g(y) for the rows so far, and for those inputs after them."""
        u = np.vstack([self.u, ahead])
        return np.column_stack([model.simulate(u) for model in self.models])

    def _averaged(self, y: Array) -> Array:
        return uniform_filter1d(y, self.window, axis=0, mode="mirror")

    def _time_scale(self) -> int:
        # A move must outlast the average that makes its outputs legible.
        shortest = max(_SHORTEST_SCALE, 3 * (min(self.window, _WINDOW) - 1))
        if not (effects := self.effects).any():
            return shortest
        times = np.unique(np.geomspace(1, 3 * self.samples, 300).astype(int))
        steps = np.zeros((len(times), *effects.shape))
        for output, channel in np.argwhere(effects):
            path = self.models[output].paths[channel]
            step = path.dynamics.response(np.full(times[-1], _STRONG * path.mean_slope))
            steps[:, output, channel] = step[times - 1]
        shown = steps[:, effects.any(axis=1)][:, :, effects.any(axis=0)]
        weakest = np.linalg.svd(shown, compute_uv=False)[:, -1]
        first = (weakest >= min(0.63 * weakest.max(), 1.0)).argmax()
        return max(int(times[first]), shortest)
