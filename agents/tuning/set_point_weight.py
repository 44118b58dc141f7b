"""The set-point weights of the PI and the PID that `ddpc-gym design` prints.

Gains that reject loads well overshoot after a set-point step, by up to a half on a lag-dominant
plant such as a heater. A controller with two degrees of freedom mends that with a weight b from 0
to 1, and keeps its margins and its responses to loads:

    u = P (b r - y) + I sum (r - y) - D (filtered change of y)

Here u is the input, y the output and r the set-point. The weight takes (1 - b) P r off the input,
as a load would, so one set-point response and one load response give the response for every b.
Each loop gets the b with the least integral of absolute error (IAE). On a lag-dominant path, that b
must also keep a bound on the overshoot, on uncertain variants of the model.

That analysis has no limits. A heater cannot cool, though, so a loop that counts on braking
overshoots further. The weight, or failing that the integral gain, is therefore lowered until large
steps with the limits are clean too.
"""

from dataclasses import replace

import numpy as np

from agents.analysis.frequency_response import FrequencyResponses
from agents.analysis.linear_loop import LinearLoop
from agents.analysis.pid_loop import PidController
from agents.analysis.pid_range import RangeTests
from agents.analysis.requirements import ACTUATOR_ERROR, MODEL_COUNT
from agents.channels import Range
from agents.models.uncertainty.model_set import ModelSet
from agents.significance import NOTABLE
from agents.tuning.pairing import Pair
from agents.tuning.specification import STEP_INTERVAL, Specification
from ddpc_gym.checks import Array

_WEIGHTS = np.linspace(0, 1, 21)
# The overshoot on the worst model is at most this fraction of the step, a little below the usual
# 5%. A tighter bound slows the loop noticeably.
_MAX_OVERSHOOT = 0.04
# With the limits, only the nominal model is judged, so its bound is tighter.
_MAX_LIMITED_OVERSHOOT = 0.02
# Until that is kept, the weight falls by the first of these or the integral gain by the second, as
# a factor. Each costs a simulation, and the third bounds their number.
_WEIGHT_STEP, _INTEGRAL_STEP, _MAX_TEMPERINGS = 0.1, 0.8, 8
# A path is lag-dominant if its rise time is this many dead times or more. For one lag, the time
# constant is then about three dead times. With more dead time, a weight costs much and does
# little against overshoot.
_LAG_DOMINANCE = 6.0
# If even b = 0 overshoots, the integral gain is lowered by these factors in turn. Beyond the last,
# loads would be rejected too slowly.
_INTEGRAL_FACTORS = (1.0, 0.85, 0.7, 0.6, 0.5)
# The responses are resolved over at least this many steps, for a slow loop on a fast plant.
_MIN_STEPS = 512


def with_set_point_weights(
    controller: PidController, spec: Specification, pairs: list[Pair], span: Range
) -> PidController:
    """Return the controller with a weight for each loop, for the set-points within `span`."""
    controller = _weighted_without_limits(controller, spec, pairs)
    for pair in pairs:
        if _is_lag_dominant(spec.models, pair):
            controller = _tempered(controller, spec.models, pair, span)
    return controller


def _tempered(
    controller: PidController, models: ModelSet, pair: Pair, span: Range
) -> PidController:
    """Lower one loop's weight or integral gain while its large steps overshoot, and that helps."""

    def overshoot(trial: PidController) -> float:
        return RangeTests(trial, models, span).large_steps(pair.output).largest_overshoot

    least = overshoot(controller)
    for _ in range(_MAX_TEMPERINGS):
        if least <= _MAX_LIMITED_OVERSHOOT or controller.set_point_weights is None:
            break
        gains = controller.scaled_gains
        weights, integral = controller.set_point_weights.copy(), gains.I.copy()
        weights[pair.output] = max(weights[pair.output] - _WEIGHT_STEP, 0.0)
        integral[pair.input] *= _INTEGRAL_STEP
        trials = [replace(controller, set_point_weights=weights)]
        # After a long stay at a limit, the input leaves it an integral time ahead of the set-point,
        # whatever the weight. A lower integral gain slows load rejection, so it is the last resort.
        if least > _MAX_OVERSHOOT:
            trials.append(replace(controller, scaled_gains=gains._replace(I=integral)))
        for trial in trials:
            if (found := overshoot(trial)) < (1 - NOTABLE) * least:
                controller, least = trial, found
                break
        else:
            break
    return controller


def _weighted_without_limits(
    controller: PidController, spec: Specification, pairs: list[Pair]
) -> PidController:
    """Return the controller with the best weights for the linear loop.

    A loop's integral gain is lowered only if that is needed, and enough, to keep the bound on the
    overshoot. Where nothing keeps it, the weight with the least overshoot is taken.
    """
    inputs, gains = spec.task.inputs, controller.scaled_gains
    models = spec.models[:MODEL_COUNT].with_gain_errors(inputs, ACTUATOR_ERROR)
    steps = max(2 * STEP_INTERVAL * spec.time_scale / models.stride, _MIN_STEPS)
    plants = FrequencyResponses(models, inputs, 1, steps)
    bounds = np.array(
        [_MAX_OVERSHOOT if _is_lag_dominant(spec.models, p) else np.inf for p in pairs]
    )
    trials, integral = [], gains.I.copy()
    overshooting: list[int] = []
    for factor in _INTEGRAL_FACTORS:
        integral[overshooting] = factor * gains.I[overshooting]
        trial = replace(controller, scaled_gains=gains._replace(I=integral.copy()))
        weights, overshoots = _best_weights(trial, plants, pairs, bounds)
        trials.append(replace(trial, set_point_weights=weights))
        overshooting = [pairs[i].input for i in np.flatnonzero(overshoots > bounds)]
        if not overshooting:
            return trials[-1]
    return trials[0]


def _best_weights(
    controller: PidController, plants: FrequencyResponses, pairs: list[Pair], bounds: Array
) -> tuple[Array, Array]:
    """Return the weight of each output, and each loop's largest overshoot on the stable models."""
    loop, outputs = LinearLoop(controller, plants), controller.task.outputs
    weights, overshoots = np.ones(outputs), np.full(len(pairs), np.inf)
    if not (stable := loop.stable())[0]:
        return weights, overshoots
    responses = loop.responses(np.eye(outputs))[0][stable]
    for index, (u, y, _) in enumerate(pairs):
        load = controller.scaled_gains.P[u, y] * responses[..., y, outputs + u]
        errors = responses[..., y, y] - (1 - _WEIGHTS)[:, None, None] * load
        peaks, areas = errors.max(axis=(1, 2)), np.abs(errors).sum(axis=(1, 2))
        best = np.lexsort((areas, peaks.clip(min=min(bounds[index], peaks.max()))))[0]
        weights[y], overshoots[index] = _WEIGHTS[best], peaks[best]
    return weights, overshoots


def _is_lag_dominant(models: ModelSet, pair: Pair) -> bool:
    """Whether a path's lag outweighs its dead time, as that of one that never settles does."""
    path = pair.output, pair.input
    return not models.rise_times[path] < _LAG_DOMINANCE * models.step_responses.dead_times[path]
