"""The validation plot of a model that was fitted to a log, as drawn by `LogFit.plot`.

The plot compares multi-step predictions with held-out measurements, which the fit did not see. The
caller computes the fit percentage, 100 (1 - |y - prediction| / |y - mean(y)|), where y is one
measured output and |.| is the Euclidean norm over time.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ddpc_gym.checks import Array
from ddpc_gym.storage import FilePath
from evaluation.report import style
from evaluation.text import MAX_LISTED

_PREDICTED_COLOR = "#CC6677"


def save_prediction_plot(
    outputs: list[str], measured: Array, predicted: Array, fit_by_step: Array, path: FilePath
) -> None:
    """Plot each output against its prediction, and beside it the fit over the horizon.

    Args:
        outputs: The outputs' names. Only the first `MAX_LISTED` are drawn.
        measured: Held-out outputs, shape (time, outputs). The first `style.MAX_POINTS` are drawn.
        predicted: Their predictions at the last step of the horizon, in the same shape.
        fit_by_step: The fit in percent, shape (horizon, outputs); NaN for a constant output.
        path: The file to write, which ends in .png, .pdf or .svg.
    """
    style.check_suffix(Path(path))
    names, future = outputs[:MAX_LISTED], len(fit_by_step)
    with style.drawing():
        figure = Figure(figsize=(11.0, 0.8 + 2.2 * len(names)), layout="constrained")
        grid = figure.subplots(len(names), 2, squeeze=False, sharex="col", width_ratios=[4, 1])
        for output, (signals, horizon) in enumerate(grid):
            signals.plot(measured[: style.MAX_POINTS, output], color="#332288", linewidth=1)
            signals.plot(predicted[: style.MAX_POINTS, output], color=_PREDICTED_COLOR, linewidth=1)
            score = fit_by_step[-1, output]
            verdict = "constant" if np.isnan(score) else f"fit {score:.1f}%"
            signals.set_title(f"{style.label(names[output])}: {verdict}")
            horizon.plot(range(1, future + 1), fit_by_step[:, output], ".-", color=_PREDICTED_COLOR)
            horizon.set(ylabel="fit (%)", ylim=(min(0, horizon.get_ylim()[0]), 102))
            horizon.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        shown = min(len(measured), style.MAX_POINTS)
        signals.set_xlabel(f"held-out row (the first {shown:,} of {len(measured):,})")
        horizon.set_xlabel("steps ahead")
        legend = ["measured", f"predicted {future} steps ahead"]
        figure.legend(signals.lines, legend, loc="outside upper center", ncols=2)
        style.save(figure, Path(path))
