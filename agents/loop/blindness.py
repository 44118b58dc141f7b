"""Whether a loop is blind: a sensor is lost for long, implausible or frozen."""

import numpy as np

from agents.base import PredictiveAgent
from agents.channels import Channels
from agents.loop.frozen import FrozenSensors, StandstillTest
from agents.loop.readings import IMPLAUSIBLE_SAMPLES, Sensor
from agents.loop.thresholds import Thresholds
from ddpc_gym import Task
from ddpc_gym.checks import Array

# Steps without a measurement after which it is no longer a mere hiccup.
LONG_LOST = 20
_REMEDY = "Check its sensor."


class SensorMonitor:
    """Follows the `sensors` of [y, d]. Without a predictive agent, it can only tell a lost one.

    Attributes:
        suspicion: After a step that shows no blind loop: why a sensor deserves a look, or None.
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
        """Why the loop is blind, if it is. `lost` marks the step's lost values among [u, y, d]."""
        frozen, channels, self.suspicion = self._frozen, self._channels, None
        standstills = (
            frozen.standstills if frozen and frozen.after_step(before, theta, lost) else ()
        )
        self._lost = 0 if lost is None else (self._lost + 1) * lost
        if lost is not None and (longest := np.max(self._lost)) >= LONG_LOST:
            names = [*channels.inputs, *channels.outputs, *channels.disturbances]
            name = names[np.argmax(self._lost)]
            return f"{name} has been lost for {longest} steps. Check its sensor and its link."
        for sensor in self._sensors:
            if sensor.implausible >= IMPLAUSIBLE_SAMPLES:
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
