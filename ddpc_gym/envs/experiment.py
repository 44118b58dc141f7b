"""The identification experiment with which an episode begins, in open loop or under feedback.

Under feedback, the excitation is a dither on the controller's input:

    u_k = saturate(controller(observation_k) + excitation_k)

The controller is an `LQG` on the true model, an agent, or a function of the observation.
"""

import copy
import traceback
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ddpc_gym import checks
from ddpc_gym.checks import Array
from ddpc_gym.dynamics.feedback import LQG, is_unstable
from ddpc_gym.errors import DDPCError, InputError, NotReadyError
from ddpc_gym.numerics import DIVERGENCE_LIMIT
from ddpc_gym.setups.tracking import Setup
from ddpc_gym.trajectory import Trajectory

Generators = np.random.Generator | Sequence[np.random.Generator]


def run_excitation(
    setup: Setup, rngs: Generators, u: Array, d: Array, e: Array
) -> tuple[Array, Array, Array]:
    """Simulate the excitation; return the final state, the inputs as applied and the outputs.

    The excitation u, the disturbances d and the noise e have the shape ([batch,] time, channel).
    `rngs` has a generator for each member of the batch, for any pilot experiment.
    """
    task, driven = setup.task, np.concatenate((u, d), axis=-1)
    with np.errstate(over="ignore", invalid="ignore"):
        if setup.feedback is None:
            x, y = setup.plant.simulate(driven, e)
        elif isinstance(setup.feedback, LQG):
            x, y = setup.feedback.excite(setup.plant, driven, e, task.input_min, task.input_max)
        elif isinstance(rngs, np.random.Generator):
            x, y = _under_controller(setup, rngs, driven, e)
        else:
            runs = [_under_controller(setup, *run) for run in zip(rngs, driven, e, strict=True)]
            x, y = map(np.stack, zip(*runs, strict=True))
    if not (np.abs(y[..., -1, :]) < DIVERGENCE_LIMIT).all():
        cure = "Excite it under a controller, with feedback=LQG() or a [feedback] table."
        if setup.feedback is not None:
            cure = "Widen the input limits, lower the dither, or give another feedback."
        raise InputError(f"The plant is unstable: it runs away during the excitation. {cure}")
    return x, driven[..., : task.inputs], y


def record(setup: Setup, rng: np.random.Generator) -> tuple[Trajectory, Array]:
    """Run one experiment apart from any episode. Return its data, and the noise that it met."""
    u, e = setup.excite(rng), setup.noise_std * setup.draw_noise(rng, setup.excitation_steps)
    d = setup.disturb(rng, len(u))
    return Trajectory(*run_excitation(setup, rng, u, d, e)[1:], d), e


def _under_controller(
    setup: Setup, rng: np.random.Generator, driven: Array, e: Array
) -> tuple[Array, Array]:
    """Close the loop from rest through an agent or a function; return the state and the outputs.

    `driven` holds the dither and the disturbances. The dither becomes the applied input, in place.
    """
    task, plant, past = setup.task, setup.plant, setup.task.past
    x: Array = np.zeros(plant.states)
    unlimited_rate = task.replace(rate_max=None)
    at_rest = plant.step(x, np.zeros(plant.inputs), np.zeros(plant.outputs))[1]
    w, y = np.pad(driven, ((past, 0), (0, 0))), np.tile(at_rest, (past + len(e), 1))
    u, d = np.hsplit(w, [task.inputs])
    reference, bands = np.tile(at_rest, (task.future, 1)), setup.bands(0, task.future)

    def observation(k: int) -> Array:
        held = d[np.arange(k, k + past + task.future).clip(max=k + past - 1)]
        parts = u[k : k + past], y[k : k + past], reference, held, *bands * task.scheduled_bands
        return np.concatenate(parts, axis=None)

    try:
        act = _ready_to_act(setup, rng, observation(0))
        for k, now in enumerate(range(past, len(y))):
            wanted = u[now] + checks.exact("Its input", act(observation(k)), (task.inputs,))
            u[now] = unlimited_rate.limit(wanted.tolist(), u[now - 1].tolist())
            x, y[now] = plant.step(x, w[now], e[k])
            if not np.abs(y[now]).max() < DIVERGENCE_LIMIT:
                return x, y[past : now + 1][np.arange(len(e)).clip(max=k)]
    except DDPCError as error:
        raise InputError(f"The feedback cannot record the data. {error}") from None
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        raise InputError(
            f"The feedback cannot record the data. It raised {type(error).__name__} in "
            f"{frame.name}, line {frame.lineno}: {error}"
        ) from error
    driven[:] = w[past:]
    return x, y[past:]


def _ready_to_act(setup: Setup, rng: np.random.Generator, obs: Array) -> Callable[[Array], Any]:
    """Return the `act` of a fresh copy of the feedback, fitted to a pilot experiment if need be.

    The pilot is as long as the excitation. It runs in open loop, or under `LQG` if the plant is
    unstable, and on a random stream of its own.
    """
    controller = copy.deepcopy(setup.feedback)
    if not hasattr(controller, "act"):
        return controller
    try:
        copy.deepcopy(controller).act(obs.copy())
    except (NotReadyError, AttributeError):  # an agent of the user's lacks what `fit` assigns
        if not hasattr(controller, "fit"):
            raise
        pilot = setup.replace(feedback=LQG() if is_unstable(setup.plant.linearised().A) else None)
        controller.fit(record(pilot, rng.spawn(1)[0])[0], copy.deepcopy(setup.task))
    return controller.act
