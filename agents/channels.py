"""What a controller's signals are called on the rig."""

import itertools
from dataclasses import dataclass, field

from ddpc_gym import InputError, Task, checks


@dataclass(frozen=True)
class Channels:
    """The log's column names, and its sample time in `time_unit`, where they are known.

    Attributes:
        units: By column name.
    """

    inputs: list[str]
    outputs: list[str]
    disturbances: list[str] = field(default_factory=list)
    sample_time: float | None = None
    time_unit: str = ""
    units: dict[str, str] = field(default_factory=dict)

    @classmethod
    def numbered(cls, task: Task) -> "Channels":
        counts = {"input": task.inputs, "output": task.outputs, "disturbance": task.disturbances}
        u, y, d = ([f"{kind} {i + 1}" for i in range(count)] for kind, count in counts.items())
        return cls(u, y, d)

    def checked(self, task: Task) -> "Channels":
        """These channels, if they suit the task."""
        groups = (self.inputs, self.outputs, self.disturbances)
        texts = [*itertools.chain(*groups), self.time_unit, *self.units.values()]
        if self.sample_time is not None:
            checks.number("sample_time", self.sample_time, most=1e100)
        counts = [task.inputs, task.outputs, task.disturbances]
        if list(map(len, groups)) != counts or not all(isinstance(text, str) for text in texts):
            raise InputError("the channels' names do not match the task")
        return self

    def duration(self, samples: float) -> str:
        """So many samples, in the log's own time."""
        if self.sample_time is None:
            count = f"{samples:,.0f}" if samples >= 10 else f"{samples:.2g}"
            return f"{count} sample" if count == "1" else f"{count} samples"
        time = samples * self.sample_time
        unit = self.time_unit or ("time unit" if time == 1 else "time units")
        return f"{float(f'{time:.3g}'):,g} {unit}"
