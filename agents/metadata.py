"""The facts about its plant that a fitted agent keeps besides its predictor.

None of them enters the control problem. `Loop`, which runs an agent on a real plant, and the
export to C use them for alarms, for unwrapping angles and in messages. They are saved with the
controller, and validated when it is loaded.
"""

from dataclasses import asdict, dataclass, replace
from typing import Any

from numpy.typing import ArrayLike

from agents.channels import Channels, Range, checked_periods
from agents.identification.residuals import Baseline
from ddpc_gym import Task, checks
from ddpc_gym.checks import Array
from ddpc_gym.errors import lookup


@dataclass(frozen=True)
class Metadata:
    """A fitted agent's description of its plant. A field is None where it is not known.

    Attributes:
        baseline: Each output's one-step prediction error on the fitted data, and how often its
            reading repeated. A running loop is compared with these to detect faults.
        channels: The signals' names and units, and the sample time.
        set_point_range: The set-points for which the verdict holds.
        output_period: The period at which each output wraps, or 0 if it does not.
        verdict: The robustness review's verdict on the loop: "go", "caution" or "stop".
        disturbance_range: The values of the measured disturbances for which the verdict holds.
    """

    baseline: Baseline | None = None
    channels: Channels | None = None
    set_point_range: Range | None = None
    output_period: list[float] | None = None
    verdict: str | None = None
    disturbance_range: Range | None = None

    def to_stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return the entries for a saved file's JSON header, and the arrays to store beside it."""
        header = {name: v for name, v in asdict(self).items() if v and name != "baseline"}
        baseline = self.baseline._asdict() if self.baseline else {}
        return header, {f"baseline_{name}": value for name, value in baseline.items()}

    @classmethod
    def from_stored(cls, header: dict[str, Any], arrays: dict[str, Any], task: Task) -> "Metadata":
        """Rebuild the metadata from a file's header and arrays, and check it against the task."""
        baseline = channels = set_point_range = disturbance_range = None
        if "baseline_error" in arrays:
            stored = (arrays[f"baseline_{name}"] for name in Baseline._fields)
            baseline = Baseline(*(checks.exact("baseline", a, (task.outputs,)) for a in stored))
        if "channels" in header:
            channels = Channels(**header["channels"]).checked(task)
        if header.get("set_point_range") is not None:
            set_point_range = Range.checked(header["set_point_range"], task)
        if header.get("disturbance_range") is not None:
            disturbance_range = Range.checked_disturbances(header["disturbance_range"], task)
        periods = checked_periods(header.get("output_period"), task.outputs)
        verdict = checked_verdict(header.get("verdict"))
        return cls(baseline, channels, set_point_range, periods, verdict, disturbance_range)


def checked_verdict(verdict: str | None) -> str | None:
    """Return the verdict, or raise `InputError` unless it is "go", "caution", "stop" or None."""
    if verdict is not None:
        lookup("verdict", verdict, dict.fromkeys(("go", "caution", "stop")))
    return verdict


class WithMetadata:
    """The properties by which an agent shows its `Metadata`, and lets users assign it."""

    # The default is on the class, so that a subclass's own __init__ need not set it.
    _metadata = Metadata()

    @property
    def task(self) -> Task:
        """The task that the metadata must agree with."""
        raise NotImplementedError

    @property
    def channels(self) -> Channels:
        """The signals' names and units and the sample time, which reviews and exports show.

        A controller that was made from a log has the log's; any other has numbered names. This
        property may be assigned.
        """
        return self._metadata.channels or Channels.numbered(self.task)

    @channels.setter
    def channels(self, channels: Channels) -> None:
        self._metadata = replace(self._metadata, channels=channels.checked(self.task))

    @property
    def set_point_range(self) -> Range | None:
        """The range of set-points for which `verdict` holds, or None if that is not known.

        The value is (low, high), each with one number per output. It may be assigned.
        """
        return self._metadata.set_point_range

    @set_point_range.setter
    def set_point_range(self, ends: ArrayLike | None) -> None:
        checked = None if ends is None else Range.checked(ends, self.task)
        self._metadata = replace(self._metadata, set_point_range=checked)

    @property
    def disturbance_range(self) -> Range | None:
        """The range of the measured disturbances for which `verdict` holds, or None if not known.

        The value is (low, high), each with one number per disturbance. It may be assigned.
        """
        return self._metadata.disturbance_range

    @disturbance_range.setter
    def disturbance_range(self, ends: ArrayLike | None) -> None:
        checked = None if ends is None else Range.checked_disturbances(ends, self.task)
        self._metadata = replace(self._metadata, disturbance_range=checked)

    @property
    def verdict(self) -> str | None:
        """The robustness review's verdict on the loop: "go", "caution" or "stop" (do not use it).

        The commands `ddpc-gym design` and `ddpc-gym fit` set it; else it is None until assigned.
        """
        return self._metadata.verdict

    @verdict.setter
    def verdict(self, verdict: str | None) -> None:
        self._metadata = replace(self._metadata, verdict=checked_verdict(verdict))

    @property
    def output_period(self) -> list[float] | None:
        """The period of each output that wraps, such as 360 for an angle in degrees.

        An output that does not wrap has 0, and the value is None if none wraps. `Loop` and the
        exported C code unwrap their readings by it. It may be assigned.
        """
        return self._metadata.output_period

    @output_period.setter
    def output_period(self, periods: ArrayLike | None) -> None:
        checked = checked_periods(periods, self.task.outputs)
        self._metadata = replace(self._metadata, output_period=checked)
