"""Simulation tests of a controller's loop on a model set, with limits, starting from rest.

Linear analysis misses what saturation, rate limits and quantisation do, so a controller's review
also simulates the loop on each model. This gives its step responses, and two heuristic pass-or-fail
tests. An output's scale is its standard deviation in the log.

The stress test makes the largest steps that the verdict's range allows, with noise: all set-points
go to the top of that range and then to its bottom, as far as the inputs can hold them there. A loop
fails it if, in the second half of either step, an output

    ends further from its set-point than 3 times the step, or
    swings both ways by more than twice its scale while a limit is active.

The band test starts the loop half a scale outside its band, the range between its output limits,
and aims at least as far inside, or at a narrow band's middle. A loop fails it if the RMS violation
at the end exceeds the noise plus a tenth of a scale, and is no longer decaying. A limit that is ten
or more scales away is not tested.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agents.analysis.pid_loop import AnyController, PidBatch, PidController
from agents.analysis.requirements import DECAY_RATIO, tracked_outputs
from agents.analysis.responses import Response, percentile_band
from agents.analysis.simulation import ControllerBatch, at_rest, closed_loop
from agents.channels import Channels, Range
from agents.control.hammerstein_wiener import curves_of
from agents.control.mpc import MPC
from agents.models.quantiser import Quantiser
from agents.models.uncertainty.model_set import ModelSet
from agents.significance import CLEAR_MOVE, EXTREME_MOVE, NEGLIGIBLE_MOVE
from ddpc_gym.checks import Array

# A loop oscillates if an output swings by this many of its standard deviations in the log, peak to
# peak. That is a good half of the log's range.
_LARGE_SWING = 2.0
# A final error above this multiple of the set-point step counts as divergence, because no overshoot
# or inverse response leaves so much.
_DIVERGENCE_RATIO = 3.0
# Step responses are given for at most this many channels, as each takes a simulation and a figure.
_MAX_CHANNELS = 4
# A ramp on the set-point lengthens a test step by at most this many steps, which bounds the time.
_MAX_RAMP_STEPS = 1000


class StressTest(NamedTuple):
    """The outcome of the stress test.

    Attributes:
        fails: Whether each model fails it.
        u: The inputs on the first model, which has no noise, by step and in the user's units.
        y: That model's outputs, in the linearised signals.
    """

    fails: NDArray[np.bool_]
    u: Array
    y: Array


class TimeDomainTests:
    """Closed-loop simulations of one controller on all models of a set at once.

    Each model starts at an equilibrium near the middle half of the inputs' ranges, and each test
    step lasts `steps` controller steps.
    """

    def __init__(self, controller: AnyController, models: ModelSet, steps: int) -> None:
        self._controller, self._models, self._steps = controller, models, steps
        self._curves = curves_of(controller)
        task, scales = controller.step_task, models.scaling
        self._tracked = tracked_outputs(task)
        centre, scale = scales.u_centre[: task.inputs], scales.u_scale[: task.inputs]
        span = task.input_max - task.input_min
        margin = np.where(np.isfinite(span), span / 4, scale)
        level = centre.clip(task.input_min + margin, task.input_max - margin)
        w, y = models.equilibria(
            np.pad((level - centre) / scale, (0, task.disturbances)), len(span)
        )
        self._w = scales.u_centre + scales.u_scale * w
        self._y = scales.y_centre + scales.y_scale * y
        u = self._w[0, : task.inputs]
        # A test step may move an input half-way to its nearer limit, and always by
        # `NEGLIGIBLE_MOVE` of its standard deviation.
        headroom = np.minimum(u - task.input_min, task.input_max - u) / (2 * scale)
        self._headroom = headroom.clip(min=NEGLIGIBLE_MOVE)

    def stress_test(self, nominal: ModelSet, supported: Range) -> StressTest:
        """Run the largest steps within the `supported` set-points, as sized for `nominal`."""
        ends = self._reachable_ends(nominal, supported)
        task, scales, steps = self._controller.step_task, self._models.scaling, self._steps
        if task.set_point_rate is not None:  # the ramp must be over before the loop can settle
            ramp = (np.ptp(ends, axis=0) * scales.y_scale / task.set_point_rate).max()
            steps += min(2 * math.ceil(ramp), _MAX_RAMP_STEPS)
        set_points = np.repeat(ends, steps, axis=0)
        u, y, limited = self._run(set_points, noisy=(np.arange(len(self._y)) > 0)[:, None])
        late, limited = (
            signal.reshape(len(y), 2, steps, -1)[:, :, steps // 2 :]
            for signal in ((y - set_points)[..., self._tracked], limited)
        )
        rises = (late - np.minimum.accumulate(late, axis=2)).max(axis=2)
        falls = (np.maximum.accumulate(late, axis=2) - late).max(axis=2)
        oscillates = (np.minimum(rises, falls) > _LARGE_SWING) & (
            late.std(axis=2) > _LARGE_SWING / 2
        )
        size = max(np.abs(ends[:, self._tracked]).max(), 1.0)
        diverges = np.abs(late[:, :, -1]) > _DIVERGENCE_RATIO * size
        w = self._w[0, : task.inputs] + u[0] * scales.u_scale[: task.inputs]
        return StressTest(
            fails=((oscillates & limited.any(axis=2)) | diverges).any(axis=(1, 2)),
            u=self._curves.inputs.inverse(w),
            y=self._y[0] + y[0] * scales.y_scale,
        )

    def _reachable_ends(self, nominal: ModelSet, supported: Range) -> Array:
        """Return the scaled top and bottom of a range, as far as the inputs can hold them."""
        task, scales = self._controller.step_task, nominal.scaling
        ends = self._curves.outputs.forward(np.array([supported.high, supported.low]))
        wanted = ((ends - self._y[0]) / scales.y_scale)[:, self._tracked]
        u, y = (wanted @ s for s in nominal.set_point_steps(task.inputs, self._tracked))
        room = np.where(u > 0, task.input_max, task.input_min) - self._w[0, : task.inputs]
        room = np.abs(room / scales.u_scale[: task.inputs]).clip(min=NEGLIGIBLE_MOVE)
        return y / np.maximum((np.abs(u) / room).max(axis=1, keepdims=True), 1.0)

    def fails_band_test(self, banded: MPC, nominal: ModelSet) -> NDArray[np.bool_]:
        """Return whether each model fails the band test.

        The tracking controller first takes the models beyond the lower and the upper limits, in
        turn. Then `banded`, which has the output limits and the input price, must bring them back.
        No model fails if the band is too far off, or the inputs cannot hold `nominal` inside it.
        """
        task, scales, steps = banded.step_task, self._models.scaling, self._steps
        limits = (np.stack([task.output_min, task.output_max])[:, None] - self._y) / scales.y_scale
        inset = np.minimum((limits[1, 0] - limits[0, 0]) / 2, CLEAR_MOVE)
        goal = np.clip(0.0, limits[0, 0] + inset, limits[1, 0] - inset)
        edges = zip(limits[:, 0], (-CLEAR_MOVE, CLEAR_MOVE), strict=True)
        starts = [np.where(np.abs(edge) < EXTREME_MOVE, edge + by, goal) for edge, by in edges]
        starts = [y for y in starts if (y != goal).any() and self._can_hold(y, nominal)]
        if np.abs(goal).max() > EXTREME_MOVE or not self._can_hold(goal, nominal):
            return np.zeros(len(self._y), dtype=bool)
        first = np.resize(starts or 0 * goal, self._y.shape)
        set_points = np.array([first] * steps + [goal + 0 * first] * 2 * steps)
        y = self._run(set_points, noisy=True, successor=banded)[1][:, 2 * steps :]
        excess = np.square(y - y.clip(*limits[:, :, None]))
        before, after = (np.sqrt(part.mean(axis=1)) for part in np.array_split(excess, 2, axis=1))
        allowed = NEGLIGIBLE_MOVE + np.linalg.norm(self._models.noise, axis=1)
        return ~((after < allowed) | (after < DECAY_RATIO * before)).all(axis=1)

    def _can_hold(self, y: Array, nominal: ModelSet) -> bool:
        """Whether inputs within their limits hold the tracked outputs at y, to a quarter scale."""
        task, scales = self._controller.step_task, nominal.scaling
        moves, reached = (
            y[self._tracked] @ s for s in nominal.set_point_steps(task.inputs, self._tracked)
        )
        u = self._w[0, : task.inputs] + moves * scales.u_scale[: task.inputs]
        is_near = np.abs(reached - y)[self._tracked].max() < CLEAR_MOVE / 2
        return bool(is_near and ((task.input_min < u) & (u < task.input_max)).all())

    def responses(self, channels: Channels) -> tuple[list[Response], list[Response]]:
        """Return the noise-free responses to a step of each set-point, and of each input's load."""
        scales, inputs = self._models.scaling, len(self._headroom)
        f, g = self._curves.inputs, self._curves.outputs
        samples = np.arange(self._steps, dtype=float) * self._controller.scaling.stride

        def du(scaled: Array) -> Array:
            return f.change(self._w[0, :inputs], scaled * scales.u_scale[:inputs])

        def dy(scaled: Array) -> Array:
            return g.change(self._y[0], scaled * scales.y_scale)

        # Spare inputs move to their resting levels without any step, which is left out.
        drift: list[Any] = [0.0, 0.0]
        if self._controller.task.input_level is not None and len(self._tracked) < inputs:
            drift = [*self._run(np.zeros((self._steps, len(scales.y_scale))))[:2]]

        def response(name: str, size: float, r: Array, load: Array | float) -> Response:
            u, y = map(np.subtract, self._run(np.tile(r, (self._steps, 1)), load), drift)
            return Response(
                name,
                float(size),
                samples,
                percentile_band(dy(y)),
                percentile_band(du(u)),
                target=dy(r),
            )

        steps = zip(self._tracked, self._set_point_steps(), strict=True)
        sizes, rest = self._headroom.clip(max=1.0), 0 * scales.y_scale
        loads = sizes[:, None] * np.eye(inputs, len(scales.u_scale)) * scales.u_scale
        # A load acts after the static nonlinearity, so it is stated as the input change that
        # cancels it.
        offsets = zip(channels.inputs, -du(-sizes), loads, strict=True)
        return (
            [response(channels.outputs[i], dy(r)[i], r, 0.0) for i, r in [*steps][:_MAX_CHANNELS]],
            [response(name, size, rest, load) for name, size, load in [*offsets][:_MAX_CHANNELS]],
        )

    def hunting(self, sensor: Quantiser) -> Array:
        """Return each input's scaled standard deviation in the limit cycle of a quantised sensor.

        The set-point lies a quarter of a quantisation step from the nearest level, which is the
        median distance. The result is for the first model, after the transient.
        """
        slopes = self._curves.outputs.typical_slopes(len(sensor.step))
        sensor = sensor.scaled(slopes / self._models.scaling.y_scale)
        u, _, _ = self._run(np.tile(sensor.step / 4, (2 * self._steps, 1)), sensor=sensor)
        return u[0, self._steps :].std(axis=0)

    def _set_point_steps(self) -> Array:
        """Return a scaled step for each tracked output: 1, or what the headroom allows."""
        u, y = self._models.set_point_steps(len(self._headroom), self._tracked)
        return y / np.maximum((np.abs(u) / self._headroom).max(axis=1, keepdims=True), 1.0)

    def _run(
        self,
        set_points: Array,
        load: Array | float = 0.0,
        noisy: NDArray[np.bool_] | bool = False,
        sensor: Quantiser | None = None,
        successor: MPC | None = None,
    ) -> tuple[Array, Array, Array]:
        """Simulate all models, and return u, y and whether a limit was active, by (model, step).

        u and y are scaled deviations from rest, as are `set_points`, which are by (step[, model],
        output). A `successor` takes over from the controller after the first `steps`. `noisy`
        says whether there is noise, for all models or in a column with a row for each.
        """
        controller, models, scales = self._controller, self._models, self._models.scaling
        task = controller.task.replace(rate_max=controller.task.rate_max * models.stride)
        f, g = self._curves.inputs, self._curves.outputs
        rng = np.random.default_rng(0)

        def plant(x: Array, w: Array, e: Array) -> tuple[Array, Array]:
            x, y = models.step(x, (f.forward(w) + load - self._w) / scales.u_scale, e)
            y = sensor.read(y, models.stride, rng) if sensor else y
            return x, g.inverse(self._y + scales.y_scale * y)

        shape = (len(set_points), controller.scaling.stride // models.stride, *self._y.shape)
        noise = noisy * rng.standard_normal(shape) @ models.noise.T
        obs = at_rest(task, f.inverse(self._w), g.inverse(self._y))
        batch = (
            PidBatch(controller, obs)
            if isinstance(controller, PidController)
            else ControllerBatch(controller, len(obs))
        )
        r = g.inverse(self._y + scales.y_scale * set_points.reshape(len(noise), -1, task.outputs))
        acts = iter([batch.act] * self._steps)
        later = ControllerBatch(successor, len(models)) if successor else batch
        u, y = closed_loop(
            lambda obs: next(acts, later.act)(obs), plant, task, models.rest(), obs, noise, r
        )
        u = (f.forward(u) - self._w[:, : task.inputs]) / scales.u_scale[: task.inputs]
        y = (g.forward(y) - self._y) / scales.y_scale
        return u.swapaxes(0, 1), y.swapaxes(0, 1), np.transpose(batch.limited)
