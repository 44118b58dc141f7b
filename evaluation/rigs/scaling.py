"""Between the user's units and the raw numbers of a link."""

import numpy as np

from ddpc_gym import InputError
from ddpc_gym.checks import Array
from evaluation.rigs.description import Input, gathered
from evaluation.rigs.links.base import Reading


def scaled(signals: list, readings: list[Reading]) -> tuple[Array, str]:
    """With NaN where there is no finite number; and why there is none."""
    scale, offset = gathered(signals, "scale", "offset")
    raw = np.array([np.nan if isinstance(value, str) else value for value in readings])
    values = np.where(np.abs(raw) < 1e100, raw, np.nan) * scale + offset
    reasons = (
        f"{signal.name}: {reading}" if isinstance(reading, str) else f"{signal.name} is {reading}"
        for signal, reading, value in zip(signals, readings, values, strict=True)
        if np.isnan(value)
    )
    return values, "; ".join(reasons)


class Actuator:
    """An input in the type that the link stores. Rounding never takes it beyond a limit."""

    def __init__(self, signal: Input, kind: np.dtype) -> None:
        self._signal, self._kind = signal, kind
        ends = sorted(map(self._exact, (signal.min, signal.max)))
        info = np.finfo(kind) if kind.kind == "f" else np.iinfo(kind)
        finest = min(ends[1] - ends[0], 2 * signal.rate_max / abs(signal.scale))
        fits = float(info.min) <= round(ends[0], 6) and round(ends[1], 6) <= float(info.max)
        if not fits or (kind.kind != "f" and finest < 2):
            raise InputError(
                f"{signal.name} is stored as {kind.name}, which cannot hold or resolve its raw "
                f"values from {ends[0]:g} to {ends[1]:g}. Correct its type, scale or offset, "
                "or raise its rate_max."
            )

    def nearest(self, value: float, low: float, high: float) -> tuple[float, float]:
        """The raw number for a value within [low, high], and the value that this stands for."""
        signal, kind = self._signal, self._kind
        value = min(max(value, low), high)
        exact, (least, most) = self._exact(value), sorted(map(self._exact, (low, high)))
        if kind.kind != "f":
            # A limit that is a whole number but for round-off can be reached.
            raw = min(max(round(exact), np.ceil(round(least, 6))), np.floor(round(most, 6)))
        elif not least <= float(raw := kind.type(exact)) <= most:
            raw = np.nextafter(raw, kind.type((least + most) / 2))
        return float(raw), min(max(float(raw) * signal.scale + signal.offset, low), high)

    def _exact(self, value: float) -> float:
        return (value - self._signal.offset) / self._signal.scale
