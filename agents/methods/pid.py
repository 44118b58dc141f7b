"""The PID agent: the classical baseline with which the predictive controllers are compared.

It takes the same data and task as they do. It fits an ARX model to the data, tunes the gains on
that model by numerical optimisation (`agents.tuning.pid_quadratic`), and then runs the control law
of `agents.control.pid`.
"""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from agents.control.pid import Gains, PidLaw
from agents.identification.arx.model_average import averaged_model
from agents.identification.dataset import Data, Dataset
from agents.linalg import one_thread, r_factor, square_root
from agents.models.state_space import observer_form
from agents.protocol import checked_observation, checked_task
from agents.tuning.pid_quadratic import QuadraticObjective
from ddpc_gym import LinearPlant, NotReadyError, Task, checks
from ddpc_gym.checks import Array


class PID:
    """A multivariable PID, tuned on a model from the data:

        u_k = P e_k + I sum e - D (filtered change of y),  e_k = r_{k+lead} - y_{k-1}

    Here u is the input, y the output and r the set-point, which is read `lead` steps ahead. A
    local (Nelder-Mead) search minimises the task's quadratic cost under set-point steps and noise,
    with a penalty on a sensitivity peak above `peak`. Against windup, the sum stops while a limit
    holds the input back.

    The set-point is clipped to any output limits. In a task without a set-point, the outputs follow
    their lower limits. Measured disturbances are not fed forward.

    Args:
        peak: The bound on the peak of the input sensitivity, from 1 to 100. A lower bound gives
            a more robust and slower loop.

    Attributes:
        gains: None before `fit`. Afterwards, the matrices `P`, `I` and `D` in shape (inputs,
            outputs), in the plant's units and per step, the derivative filter's `pole`, and the
            `lead` in steps.
        task: The task that was given to `fit`.

    Raises:
        InputError: If `peak` is not a number from 1 to 100.
    """

    def __init__(self, peak: float = 1.6) -> None:
        self.peak = checks.number("peak", peak, least=1.0, most=100.0)
        self.gains: Gains | None = None

    def fit(self, data: Data, task: Task) -> Self:
        """Identify a model, tune the gains on it, and reset the controller's state.

        Args:
            data: One `Trajectory` or a sequence of them, in the plant's units.
            task: The channel counts, window lengths, limits and weights.

        Returns:
            The agent itself.

        Raises:
            InputError: If `task` is not a `Task`, or the data does not match its channels or is
                too short for its windows.
        """
        dataset = Dataset(data, checked_task(task), constant=None, offset_free=False)
        scales, inputs = dataset.scaling, slice(task.inputs)
        u_scale, y_scale = scales.u_scale[inputs], scales.y_scale
        errors = (
            square_root(task.error_weight) * y_scale
            if task.error_weight.any()
            else np.eye(task.outputs)
        )
        changes = square_root(task.change_weight + task.input_weight) * u_scale
        with one_thread():
            posterior = averaged_model(dataset)
            full = observer_form(posterior.coefficients, scales)
            model = LinearPlant(full.A, full.B[:, inputs], full.C, full.D[:, inputs], full.K)
            noise = r_factor(posterior.residuals()).T / np.sqrt(dataset.columns(1))
            objective = QuadraticObjective(model, noise, errors, changes, self.peak)
            gains = objective.best_gains(task.future)
        P, integral, D = (
            u_scale[:, None] * matrix / y_scale for matrix in (gains.P, gains.I, gains.D)
        )
        self.task, self.gains = task, gains._replace(P=P, I=integral, D=D)
        self._tracks, self._has_bands = bool(task.error_weight.any()), bool(task.banded.any())
        self._bands = task.bands(np.zeros(task.observation_size))
        u, y, r = task.split(np.arange(task.observation_size))
        self._indices = u[-1:], y[-1:], y[-2:][:1], r[[gains.lead]]
        self._law = PidLaw(self.gains, task, scales.u_centre[None, inputs])
        return self

    def act(self, obs: ArrayLike) -> Array:
        """Compute the next input, and advance the integral and the derivative filter by one step.

        Args:
            obs: The observation, in shape (task.observation_size,) and in the plant's units.

        Returns:
            The input in shape (inputs,), in the plant's units and within the task's limits.

        Raises:
            NotReadyError: If `fit` has not been called.
            InputError: If `obs` has the wrong shape or is not finite.
        """
        if (gains := self.gains) is None:
            raise NotReadyError("PID has no data yet; call fit(data, task) first.")
        task = self.task
        obs = checked_observation(obs, task.observation_size)
        u, y, before, r = map(obs.__getitem__, self._indices)
        lower, upper = task.bands(obs) if task.scheduled_bands else self._bands
        if not self._tracks:
            error = np.nan_to_num(lower[: gains.lead + 2].max(axis=0) - y, neginf=0.0)
        elif self._has_bands:
            error = r.clip(lower[gains.lead], upper[gains.lead]) - y
        else:
            error = r - y
        return self._law.step(error, y - before, u)[0]
