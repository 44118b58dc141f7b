"""The Matplotlib style that all of ddpc-gym's report figures share.

The benchmark's report and the commissioning plots take from here their rc settings, a fixed colour
and marker for each agent, logarithmic and ratio axes, and reproducible output as PNG, PDF or SVG.
Create and render figures inside `with drawing():`.
"""

import io
import itertools
import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colors, style, ticker
from matplotlib.axes import Axes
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
    "pdf.fonttype": 42,  # TrueType; publishers refuse the default, Type 3
    "savefig.dpi": 130,
}
# A study's figures are drawn at the size at which a paper prints them. These widths, in inches, are
# those of one and of both columns of an IEEE page.
COLUMN_WIDTH, PAGE_WIDTH = 3.5, 7.16
_PRINT_STYLE = {"font.size": 8, "axes.titlesize": 8, "legend.fontsize": 7, "savefig.dpi": 220}
# Users' agents take these markers in turn. Their colours come from a grid with this many levels of
# red, green and blue, within this range of lightness: neither like the oracle's black, nor faint.
_MARKERS, _LEVELS, _LIGHTNESS = "osD^vP<>Xph", 6, (0.45, 0.8)
# A colour beyond this saturation is garish, and does not print.
_MAX_CHROMA = 0.22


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
    "robust-deepc": Look("#997700", "h"),
    "cl-deepc": Look("#EE3377", "s"),
    "ppo": Look("#AA4499", "p"),
    "sac": Look("#882255", "<"),
    "td3": Look("#888888", ">"),
    "dqn": Look("#EE7733", "v"),
    "gp-mpc": Look("#0077BB", "o"),
}
Looks = dict[str, Look]


def looks_of(agents: Iterable[str]) -> Looks:
    """Assign a colour and marker to each agent's name.

    A built-in agent always gets the same pair. Each other agent gets the colour that differs most
    from all that are in use, and the next marker.
    """
    names = dict.fromkeys(agents)
    looks = {name: _LOOKS[name] for name in names if name in _LOOKS}
    grid = np.array([*itertools.product(np.linspace(0, 1, _LEVELS), repeat=3)])
    lightness, chroma = (lab := _oklab(grid))[:, 0], np.hypot(lab[:, 1], lab[:, 2])
    is_fit = (_LIGHTNESS[0] < lightness) & (lightness < _LIGHTNESS[1]) & (chroma < _MAX_CHROMA)
    grid, lab = grid[is_fit], lab[is_fit]
    taken = _oklab(colors.to_rgba_array(["black", *(look.color for look in looks.values())])[:, :3])
    distances = np.linalg.norm(lab[:, None] - taken, axis=2).min(axis=1)
    markers = sorted(_MARKERS, key={look.marker for look in looks.values()}.__contains__)
    for name, marker in zip([n for n in names if n not in looks], itertools.cycle(markers)):
        best = distances.argmax() if distances.any() else len(looks) % len(grid)
        looks[name] = Look(colors.to_hex(tuple(grid[best])), marker)
        distances = np.minimum(distances, np.linalg.norm(lab - lab[best], axis=1))
    return {name: looks[name] for name in names}


def _oklab(rgb: Array) -> Array:
    """Convert rows of sRGB to Ottosson's Oklab, in which distances match perceived differences."""
    to_cones = [[0.412, 0.536, 0.051], [0.212, 0.681, 0.107], [0.088, 0.282, 0.630]]
    to_lab = [[0.210, 0.794, -0.004], [1.978, -2.429, 0.451], [0.026, 0.783, -0.809]]
    return np.cbrt(rgb**2.2 @ np.transpose(to_cones)) @ np.transpose(to_lab)


@contextmanager
def drawing(for_print: bool = False) -> Iterator[None]:
    """Apply the project's style within the block, whatever the user's matplotlibrc says.

    `for_print` is for figures of `COLUMN_WIDTH` or `PAGE_WIDTH`, with the small type of a paper.
    """
    with (
        style.context(["default", _STYLE, _PRINT_STYLE if for_print else {}]),
        warnings.catch_warnings(),
    ):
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
    handles = [Line2D([], [], markersize=5, **looks[name]._asdict()) for name in names]
    # Matplotlib would leave out a name that starts with an underscore.
    figure.legend(handles, [f" {label(name)}" for name in names], handletextpad=0.3, **placement)


def column_figure(agents: Iterable[str], looks: Looks) -> tuple[Figure, Axes]:
    """Create a figure of one panel at `COLUMN_WIDTH`, with a legend of the agents below it."""
    names = list(dict.fromkeys(agents))
    longest = max(len(label(name)) for name in names)
    columns = 3 if longest <= 14 else 2 if longest <= 24 else 1  # as many as fit
    height = 2.3 + 0.15 * math.ceil(len(names) / columns)
    figure = Figure(figsize=(COLUMN_WIDTH, height), layout="constrained")
    spacing = {"columnspacing": 0.8, "handlelength": 1.4}
    add_legend(figure, names, looks, loc="outside lower center", ncols=columns, **spacing)
    return figure, figure.subplots()


def log_axis(axis: Axis) -> None:
    """Make an axis logarithmic, with tick labels such as 10k.

    Call this before plotting, since a new scale resets the ticks.
    """
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")  # type: ignore[attr-defined]
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: _format_tick(value)))
    axis.set_minor_locator(ticker.NullLocator())


def finer_log_ticks(axis: Axis) -> None:
    """Put more ticks than one per decade on a logarithmic axis that spans few decades.

    Call this after plotting, when the range is known.
    """
    low, high = axis.get_view_interval()
    if high / low < 4:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=(1, 2, 5, 10)))
    elif high / low < 300:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))


def ratio_axis(axis: Axis, ratios: ArrayLike, meaning: str, room: int = 13) -> None:
    """Scale and label an axis for errors relative to the oracle's, with `ratios` in view.

    The position of a ratio x is asinh((x - 1) / 0.03). That scale is linear near 1 and logarithmic
    far from it, so both 1.01 and 1000 can be read. `room` is the number of tick labels that fit.
    """

    def forward(ratio: Array) -> Array:
        return np.arcsinh((ratio - 1) / 0.03)

    def inverse(position: Array) -> Array:
        return 1 + 0.03 * np.sinh(position)

    ends = forward(np.array([np.min(ratios, initial=1.0), np.max(ratios, initial=1.1)]))
    limits = inverse(ends + 0.05 * np.ptp(ends) * np.array([-1, 1]))
    axes, name = axis.axes, axis.axis_name  # type: ignore[attr-defined]
    getattr(axes, f"set_{name}scale")("function", functions=(forward, inverse))
    ticks, gap = [1.0], np.ptp(forward(limits)) / room
    for tick in _RATIO_TICKS:
        if np.abs(forward(np.array(ticks)) - forward(np.array(tick))).min() > gap:
            ticks.append(tick)
    axis.set_ticks(sorted(ticks), [_format_tick(tick) for tick in sorted(ticks)])
    axes.set(**{f"{name}lim": limits, f"{name}label": meaning})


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
    figure.savefig(content, format=form, metadata=undated)
    figure.set_layout_engine("none")  # a second format can keep this layout
    return content.getvalue()


def _format_tick(value: float) -> str:
    for size, suffix in ((1e6, "M"), (1e3, "k")):
        if size <= value < 1000 * size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"
