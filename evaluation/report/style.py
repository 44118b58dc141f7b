"""The Matplotlib style that all of ddpc-gym's report figures share.

The benchmark's report and the commissioning plots take from here their rc settings, a fixed colour
and marker for each agent, logarithmic and ratio axes, and reproducible output as PNG, PDF or SVG.
Create and render figures inside `with drawing():`.
"""

import io
import itertools
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import style, ticker
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from ddpc_gym.checks import Array
from ddpc_gym.errors import lookup
from ddpc_gym.storage import atomic_writer
from evaluation.text import printable

# Ratios of an agent's error to that of the oracle (MPC with the true model) are clipped to this
# value in figures, so that failed episodes, whose ratio is infinite, can be drawn.
MAX_RATIO = 1e4
# A long series is cut to this many points or bins, which is more than a panel has pixels across.
MAX_POINTS = 2000
# A fixed layout leaves this many inches below the panels, for the ticks and the label of the axis.
AXIS_MARGIN = 0.5
# Labels are shortened to this many characters, so that a long name leaves room for the plot.
_MAX_LABEL_LENGTH = 28
# The ticks of `ratio_axis` are densest near 1, where that axis is stretched most.
_RATIO_TICKS = [0.1, 0.5, 0.9, 1, 1.03, 1.1, 1.3, 2, 4, 10, 100, 1000, MAX_RATIO]
# These rc settings apply on top of Matplotlib's defaults.
_STYLE = {
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#EBEBEB",
    "legend.frameon": False,
    "text.parse_math": False,  # a name with dollar signs stays text
}


class Look(NamedTuple):
    """The colour and marker that identify one agent in every figure."""

    color: str
    marker: str


# The colours are from Paul Tol's colour-blind safe schemes, with black and grey. The markers differ
# as well.
_LOOKS = {
    "oracle": Look("#000000", "*"),
    "iv-deepc": Look("#332288", "o"),
    "deepc-averaged": Look("#CC6677", "s"),
    "spc": Look("#88CCEE", "P"),
    "causal-spc": Look("#44AA99", "D"),
    "adaptive-spc": Look("#117733", "^"),
    "deepc": Look("#999933", "v"),
    "gamma-ddpc": Look("#DDCC77", "X"),
    "n4sid-mpc": Look("#0077BB", "H"),
    "pid": Look("#EE7733", "d"),
    "designed": Look("#CC3311", "8"),
    "kernel-spc": Look("#004488", "o"),
    "ppo": Look("#AA4499", "p"),
    "sac": Look("#882255", "<"),
    "td3": Look("#888888", ">"),
}
Looks = dict[str, Look]


def looks_of(agents: Iterable[str]) -> Looks:
    """Assign a colour and marker to each agent's name.

    A built-in agent always gets the same pair. Other agents get markers of their own, and first
    take the colours of the built-in agents that are absent.
    """
    names = dict.fromkeys(agents)
    spare = sorted(list(_LOOKS)[1:], key=names.__contains__)
    others = itertools.cycle(
        Look(_LOOKS[name].color, m) for m in ("h", "$o$", "$s$") for name in spare
    )
    return {name: _LOOKS.get(name) or next(others) for name in names}


@contextmanager
def drawing() -> Iterator[None]:
    """Apply the project's style within the block, whatever the user's matplotlibrc says."""
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def label(text: str, max_length: int = _MAX_LABEL_LENGTH) -> str:
    """Make a name printable, and replace its middle by an ellipsis if it exceeds `max_length`."""
    text = printable(text)
    half = max_length // 2
    return text if len(text) <= max_length else f"{text[: half - 1]}\u2026{text[-half:]}"


def add_legend(figure: Figure, agents: Iterable[str], looks: Looks, **placement: Any) -> None:
    """Add a legend with one item per agent. `placement` holds keywords of `Figure.legend`."""
    names = list(dict.fromkeys(agents))
    handles = [Line2D([], [], **looks[name]._asdict()) for name in names]
    # Matplotlib would leave out a name that starts with an underscore.
    figure.legend(handles, [f" {label(name)}" for name in names], handletextpad=0.3, **placement)


def log_axis(axis: Axis) -> None:
    """Make an axis logarithmic, with tick labels such as 10k.

    Call this before plotting, since a new scale resets the ticks.
    """
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")  # type: ignore[attr-defined]
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: _format_tick(value)))
    axis.set_minor_locator(ticker.NullLocator())


def finer_log_ticks(axis: Axis) -> None:
    """Put ticks at 1, 2 and 5 in each decade, if a logarithmic axis spans few decades.

    Call this after plotting, when the range is known.
    """
    low, high = axis.get_view_interval()
    if high / low < 300:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))


def ratio_axis(axis: Axis, ratios: ArrayLike) -> None:
    """Scale and label an axis for errors relative to the oracle's, with `ratios` in view.

    The position of a ratio x is asinh((x - 1) / 0.03). That scale is linear near 1 and logarithmic
    far from it, so both 1.01 and 1000 can be read.
    """

    def forward(ratio: Array) -> Array:
        return np.arcsinh((ratio - 1) / 0.03)

    def inverse(position: Array) -> Array:
        return 1 + 0.03 * np.sinh(position)

    ends = forward(np.array([np.min(ratios, initial=1.0), np.max(ratios, initial=1.1)]))
    limits = inverse(ends + 0.05 * np.ptp(ends) * np.array([-1, 1]))
    axes, name = axis.axes, axis.axis_name  # type: ignore[attr-defined]
    getattr(axes, f"set_{name}scale")("function", functions=(forward, inverse))
    axis.set_ticks(_RATIO_TICKS, [_format_tick(tick) for tick in _RATIO_TICKS])
    axes.set(**{f"{name}lim": limits, f"{name}label": "error / oracle's error"})


def save(figure: Figure, path: Path) -> bytes:
    """Write a figure atomically in the format of the path's suffix, and return the bytes."""
    content = render_figure(figure, path.suffix[1:].lower())
    with atomic_writer(path) as file:
        file.write(content)
    return content


def check_suffix(path: Path) -> None:
    """Raise `InputError` unless the path ends in .png, .pdf or .svg."""
    lookup("kind of picture", path.suffix.lower(), dict.fromkeys((".png", ".pdf", ".svg")))


def render_figure(figure: Figure, form: str) -> bytes:
    """Render a figure to bytes in the format `form`: "png", "pdf" or "svg"."""
    content = io.BytesIO()
    # Without a date, the same results give the same file.
    undated = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(form)
    figure.savefig(content, format=form, dpi=130, metadata=undated)
    figure.set_layout_engine("none")  # a second format can keep this layout
    return content.getvalue()


def _format_tick(value: float) -> str:
    for size, suffix in ((1e6, "M"), (1e3, "k")):
        if size <= value < 1000 * size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"
