"""Sensor fault detection: whether a running loop is "blind", that is, has a failed measurement.

`Loop` calls `SensorMonitor` after every controller step, and shows the result as `Loop.blind`.
Three heuristic tests apply, in this order. A sensor is

- lost, if it has given no usable reading for `LOST_SENSOR_STEPS` steps in a row;
- implausible, if it has jumped further than the plant can move and stays there (`readings.py`);
- frozen, if its reading stands still while the model says that it should move (`frozen.py`).

The exported C makes the same tests in export/templates/blindness.c.
"""

import numpy as np

from agents.base import PredictiveAgent
from agents.channels import Channels
from agents.loop.frozen import FrozenSensors, StandstillTest
from agents.loop.readings import CONFIRMING_SAMPLES, Sensor
from agents.loop.thresholds import Thresholds
from ddpc_gym import Task
from ddpc_gym.checks import Array

# A sensor has failed after this many steps in a row without a reading. A shorter gap is an ordinary
# dropout, which the model's predictions bridge.
LOST_SENSOR_STEPS = 20
_REMEDY = "Check its sensor."


class SensorMonitor:
    """Checks the `sensors` of the outputs y and measured disturbances d, given in that order.

    Without a predictive `agent` there is no model, so only a lost sensor is detected.

    Attributes:
        suspicion: A message if a noisy sensor has stood still for long, or None. That deserves an
            alarm, but does not make the loop blind. Each step sets it anew.
    """

    def __init__(self, agent: PredictiveAgent | None, task: Task, sensors: list[Sensor]) -> None:
        self._channels = agent.channels if agent else Channels.numbered(task)
        self._sensors = sensors
        self._lost: Array | int = 0
        self.suspicion: str | None = None
        thresholds = Thresholds.of(agent, task)
        levels = (thresholds.noise.tolist(), thresholds.large_error.tolist())
        self._frozen = (
            FrozenSensors(agent, [*map(StandstillTest, sensors, *levels)]) if agent else None
        )

    def after_step(self, before: Array, theta: Array, lost: Array | None) -> str | None:
        """Record one step, and return why the loop is blind, or None.

        Args:
            before: The controller's vector [observation, 1, state] at the previous step.
            theta: The same vector at this step.
            lost: A mask of this step's lost values among [u, y, d], or None if there are none.
        """
        frozen, channels, self.suspicion = self._frozen, self._channels, None
        standstills = (
            frozen.standstills if frozen and frozen.after_step(before, theta, lost) else ()
        )
        self._lost = 0 if lost is None else (self._lost + 1) * lost
        if lost is not None and (longest := np.max(self._lost)) >= LOST_SENSOR_STEPS:
            names = [*channels.inputs, *channels.outputs, *channels.disturbances]
            name = names[np.argmax(self._lost)]
            return f"{name} has been lost for {longest} steps. Check its sensor and its link."
        for sensor in self._sensors:
            if sensor.implausible >= CONFIRMING_SAMPLES:
                name = [*channels.outputs, *channels.disturbances][self._sensors.index(sensor)]
                return (
                    f"{name} is implausible: it has jumped further than it can move in one "
                    f"sample, and stays there. {_REMEDY}"
                )
        for output, standstill in enumerate(standstills):
            if standstill.is_frozen or standstill.is_suspect:
                fact = f"{channels.outputs[output]} has been frozen for {standstill.steps} steps"
                if standstill.is_frozen:
                    others = ", the measured disturbances" * bool(channels.disturbances)
                    return (
                        f"{fact}, though the inputs should have moved it. Check its "
                        f"sensor{others} and the actuators."
                    )
                self.suspicion = self.suspicion or f"{fact}, though it had been noisy. {_REMEDY}"
        return None
