"""The facts about its plant that a fitted agent keeps besides its predictor.

None of them enters the control problem. `Loop`, which runs an agent on a real plant, and the
export to C use them for alarms, for unwrapping angles and in messages. They are saved with the
controller, and validated when it is loaded.
"""

from dataclasses import asdict, dataclass
from typing import Any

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
    """

    baseline: Baseline | None = None
    channels: Channels | None = None
    set_point_range: Range | None = None
    output_period: list[float] | None = None
    verdict: str | None = None

    def to_stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return the entries for a saved file's JSON header, and the arrays to store beside it."""
        header = {name: v for name, v in asdict(self).items() if v and name != "baseline"}
        baseline = self.baseline._asdict() if self.baseline else {}
        return header, {f"baseline_{name}": value for name, value in baseline.items()}

    @classmethod
    def from_stored(cls, header: dict[str, Any], arrays: dict[str, Any], task: Task) -> "Metadata":
        """Rebuild the metadata from a file's header and arrays, and check it against the task."""
        baseline = channels = set_point_range = None
        if "baseline_error" in arrays:
            stored = (arrays[f"baseline_{name}"] for name in Baseline._fields)
            baseline = Baseline(*(checks.exact("baseline", a, (task.outputs,)) for a in stored))
        if "channels" in header:
            channels = Channels(**header["channels"]).checked(task)
        if header.get("set_point_range") is not None:
            set_point_range = Range.checked(header["set_point_range"], task)
        periods = checked_periods(header.get("output_period"), task.outputs)
        verdict = checked_verdict(header.get("verdict"))
        return cls(baseline, channels, set_point_range, periods, verdict)


def checked_verdict(verdict: str | None) -> str | None:
    """Return the verdict, or raise `InputError` unless it is "go", "caution", "stop" or None."""
    if verdict is not None:
        lookup("verdict", verdict, dict.fromkeys(("go", "caution", "stop")))
    return verdict
