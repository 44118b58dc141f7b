"""The Matplotlib plot behind `TrackingEnv.render`.

It shows the episode so far against the control step: each output with its reference, and each
input, both with any fixed limits. The environment imports this module only when it first renders.
"""

import time

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ddpc_gym.checks import Array
from ddpc_gym.setups.tracking import Setup


class Canvas:
    """A figure with one panel per channel, drawn in a window or to an array of pixels.

    Args:
        setup: The setup, which gives the channels, the limits and the length of the time axis.
        window: Whether to draw in a window (render mode "human") or to pixels ("rgb_array").
        fps: The highest rate at which a window is redrawn, in frames per second.
    """

    def __init__(self, setup: Setup, window: bool, fps: float) -> None:
        task, self._frame_seconds = setup.task, 1 / fps
        self._window, self._steps, self._next_frame = window, setup.episode_steps, 0.0
        size = (8.0, 1.0 + 1.8 * (task.inputs + task.outputs))
        if window:
            from matplotlib import pyplot

            self._figure = pyplot.figure("ddpc-gym", figsize=size, layout="constrained", clear=True)
            if self._figure.canvas.required_interactive_framework:
                self._figure.show()
        else:
            self._figure = Figure(figsize=size, dpi=80, layout="constrained")
        self._panels = self._figure.subplots(task.outputs + task.inputs, sharex=True)
        names = [f"output {i + 1}" for i in range(task.outputs)]
        names += [f"input {i + 1}" for i in range(task.inputs)]
        limits = np.hstack([[task.output_min, task.output_max], [task.input_min, task.input_max]])
        for panel, name, bounds in zip(self._panels, names, limits.T, strict=True):
            panel.set(ylabel=name, xlim=(0, self._steps))
            for bound in bounds[np.isfinite(bounds)]:
                panel.axhline(bound, color="#D55E00", linestyle=":")
        self._panels[-1].set_xlabel("control step (dashed: reference, dotted: limits)")
        self._lines = [panel.plot([], [], color="#0072B2")[0] for panel in self._panels]
        self._lines += [
            panel.plot([], [], "k--", lw=1)[0] for panel in self._panels[: task.outputs]
        ]

    def draw(self, u: Array, y: Array, reference: Array) -> NDArray[np.uint8] | None:
        """Plot signals of shape (steps, channel).

        Return RGB pixels of shape (height, width, 3), or None when drawing in a window.
        """
        # A step takes microseconds and a frame tens of milliseconds, so a window skips frames.
        if self._window and time.monotonic() < self._next_frame and len(u) < self._steps:
            return None
        signals = np.hstack([y, u, reference]).T
        for line, values in zip(self._lines, signals, strict=True):
            line.set_data(np.arange(len(values)), values)
        for panel in self._panels:
            panel.relim()
            panel.autoscale_view(scalex=False)
        if self._window:
            self._figure.canvas.draw_idle()
            self._figure.canvas.flush_events()
            self._next_frame = time.monotonic() + self._frame_seconds
            return None
        canvas = FigureCanvasAgg(self._figure)
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    def close(self) -> None:
        if self._window:
            from matplotlib import pyplot

            pyplot.close(self._figure)
