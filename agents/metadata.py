"""What an agent knows of its rig besides the predictor. A `Loop` and the export go by it."""

from dataclasses import asdict, dataclass
from typing import Any

from agents.channels import Channels, Range, checked_periods
from agents.identification.residuals import Baseline
from ddpc_gym import Task, checks
from ddpc_gym.checks import Array
from ddpc_gym.errors import lookup


@dataclass(frozen=True)
class Metadata:
    """Each is None where it is not known."""

    baseline: Baseline | None = None
    channels: Channels | None = None
    set_point_range: Range | None = None
    output_period: list[float] | None = None
    verdict: str | None = None

    def to_stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Entries for a file's header, and arrays."""
        header = {name: v for name, v in asdict(self).items() if v and name != "baseline"}
        baseline = self.baseline._asdict() if self.baseline else {}
        return header, {f"baseline_{name}": value for name, value in baseline.items()}

    @classmethod
    def from_stored(cls, header: dict[str, Any], arrays: dict[str, Any], task: Task) -> "Metadata":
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
    if verdict is not None:
        lookup("verdict", verdict, dict.fromkeys(("go", "caution", "stop")))
    return verdict
