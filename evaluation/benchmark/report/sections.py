"""The contents of a benchmark report: one section for each leaderboard or sweep.

A section holds its tables, its figures with their captions, and a matrix of head-to-head win
probabilities. This module chooses the figures that suit each scenario, renders them in parallel
where cores are spare, and saves them as PNG and PDF. `page` then turns the sections into HTML.
"""

import base64
import re
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from ddpc_gym.forks import Job, run_in_parallel
from ddpc_gym.storage import atomic_writer
from evaluation.benchmark.ranking import statistics
from evaluation.benchmark.ranking.entries import Entry
from evaluation.benchmark.ranking.leaderboard import best_first, group_by
from evaluation.benchmark.ranking.record import Record
from evaluation.benchmark.ranking.tables import Table, scenario_tables
from evaluation.benchmark.report import returns, scores, sweeps
from evaluation.benchmark.report.tracking import MAX_CHANNELS, tracking
from evaluation.report import style
from evaluation.text import MAX_LISTED

# Figures and the head-to-head matrix show only this many of the best agents, to stay legible.
_MAX_AGENTS = 30
# Section titles for the sweeps of `reproduce`.
_PAPER_STUDIES = {
    "window": "Error against the data window (noise 0.5)",
    "noise": "Error against the noise level (200 columns)",
    "horizon": "Error against f = p (6f columns, noise 0.5)",
    "sliding": "Error against the sliding window (noise 1)",
}


@dataclass
class Picture:
    """A rendered figure with its caption. A `wide` one takes the page's full width."""

    caption: str
    png: str = ""  # in base 64
    wide: bool = False


class Duel(NamedTuple):
    """A head-to-head result: the fraction of seeds won, and whether a sign test finds a tie."""

    probability: float
    tied: bool


@dataclass
class Section:
    """The part of the report for one leaderboard or sweep.

    `duels` holds each agent's result against every agent in the same order, with None against
    itself. It is empty for a sweep, or if there are too few seeds.
    """

    title: str
    tables: list[Table]
    is_sweep: bool
    pictures: list[Picture] = field(default_factory=list)
    duels: dict[str, list[Duel | None]] = field(default_factory=dict)


def sections_of(results: Record, folder: Path) -> list[Section]:
    """Build the report's sections, and save their figures in `folder`."""
    gallery = _Gallery(results, folder)
    rows = group_by(results.rows, lambda row: (row.get("study", ""), row["scenario"]))
    sections = []
    for key, entries in group_by(results.entries, lambda e: (e.study, e.scenario)).items():
        study, scenario = key
        section = Section(
            _PAPER_STUDIES.get(study, scenario), scenario_tables(rows[key]), bool(study)
        )
        if study:
            section.pictures = gallery.of_sweep(entries, section.title)
        else:
            best = best_first(entries)[:_MAX_AGENTS]
            section.pictures = gallery.of_leaderboard(best)
            if len(results.seeds) >= statistics.MIN_SEEDS:
                section.duels = {a.agent: [_duel(a, b) for b in best] for a in best}
        sections.append(section)
    gallery.draw()
    return sections


def _duel(entry: Entry, other: Entry) -> Duel | None:
    errors = entry.losses, other.losses
    if entry is other:
        return None
    return Duel(statistics.win_probability(*errors), statistics.tied(*errors))


class _Gallery:
    """A queue of figures to render together.

    `of_leaderboard` and `of_sweep` return pictures without an image, which `draw` then fills in.
    """

    def __init__(self, results: Record, folder: Path) -> None:
        self._looks = style.looks_of(entry.agent for entry in results.entries)
        self._seeds, self._folder = results.seeds, folder
        self._planned: dict[str, tuple[Picture, Job[Figure]]] = {}

    def draw(self) -> None:
        """Render all planned figures, write their files, and embed each PNG in its picture."""
        # The tracking figures are the largest, so they are handed out first to balance the cores.
        planned = sorted(self._planned.items(), key=lambda item: "tracking" not in item[0])
        with style.drawing(for_print=True):
            drawn = run_in_parallel(
                [partial(_render_formats, figure) for _, (_, figure) in planned]
            )
        for (stem, (picture, _)), (files, wide) in zip(planned, drawn, strict=True):
            for form, content in files.items():
                with atomic_writer(self._folder / f"{stem}.{form}") as file:
                    file.write(content)
            picture.png, picture.wide = base64.b64encode(files["png"]).decode(), wide

    def of_leaderboard(self, entries: list[Entry]) -> list[Picture]:
        """Plan the figures of one scenario, whose entries are sorted best first."""
        name, looks = entries[0].scenario, self._looks
        if "return" in entries[0].scores:
            return [
                self._picture(
                    partial(returns.distributions, entries, looks),
                    f"{name}-returns",
                    "A dot per seed, with the mean and the 10th to 90th percentile. A failed "
                    "episode is drawn at the worst return of any other, and leaves no mean.",
                ),
                self._picture(
                    partial(returns.against_samples, entries, looks),
                    f"{name}-samples",
                    "Mean return against the plant samples used to learn. A curve is a policy's "
                    "return during training, on validation seeds whose starts differ from these.",
                ),
                self._tracking_picture(entries),
            ]
        if not entries[0].ratios():  # the other figures need ratios to the true-model MPC
            return [self._tracking_picture(entries)]
        return [
            self._picture(
                partial(scores.distributions, entries, looks),
                f"{name}-errors",
                "A dot per seed, with the median and the 10th to 90th percentile. Failed "
                f"episodes and ratios above {style.MAX_RATIO:,.0f} are drawn at that value.",
            ),
            self._picture(
                partial(scores.against_samples, entries, looks),
                f"{name}-samples",
                "Median error against the plant samples used to learn. A line is a policy's "
                "score on its validation seeds during training.",
            ),
            self._picture(
                partial(scores.against_time, entries, looks),
                f"{name}-time",
                "Median error against the mean time of act, on the machine that ran the study.",
            ),
            self._tracking_picture(entries),
        ]

    def _tracking_picture(self, entries: list[Entry]) -> Picture:
        name, looks = entries[0].scenario, self._looks
        seeds = ", ".join(map(str, self._seeds[: len(entries[0].traces)]))
        return self._picture(
            partial(tracking, entries, self._seeds, looks),
            f"{name}-tracking",
            f"Runs on seed {seeds}, with up to {MAX_CHANNELS} outputs and inputs. Dashed: the "
            "reference or the bands. Dotted: limits. A run that diverges ends at a bar.",
        )

    def of_sweep(self, entries: list[Entry], title: str) -> list[Picture]:
        """Plan each score's figure, for each combination of the swept settings but the first."""
        study, slices = entries[0].study, sweeps.slices(entries)
        name = study if study in _PAPER_STUDIES else f"{entries[0].scenario}-sweep"
        caption = "The table's statistic, with bands from the 10th to the 90th percentile."
        if len(slices) > MAX_LISTED:
            caption += f" Of {len(slices)} combinations the first {MAX_LISTED} are drawn."
        # A paper's sweep has the setting in its title, which a figure's axis already names.
        title = title.partition(" (")[2].rstrip(")") if study in _PAPER_STUDIES else title
        return [
            self._picture(
                partial(
                    sweeps.bands, part, measure, self._looks, f"{title}, {at}" if at else title
                ),
                name + f"-{number}" * (number > 1) + f"-{measure}" * (place > 0),
                caption,
            )
            for number, (at, part) in enumerate(list(slices.items())[:MAX_LISTED], start=1)
            for place, measure in enumerate(sweeps.measures(part))
        ]

    def _picture(self, figure: Job[Figure], name: str, caption: str) -> Picture:
        """Queue a figure under a unique, safe file name, and return its still empty picture."""
        stem = re.sub(r"[^a-z0-9]+", "-", name.lower())[-80:].strip("-")
        if stem in self._planned:
            stem += f"-{len(self._planned) + 1}"
        self._planned[stem] = (picture := Picture(caption), figure)
        return picture


def _render_formats(make: Job[Figure]) -> tuple[dict[str, bytes], bool]:
    """Make a figure. Return its file contents by format, and whether it is wide."""
    figure = make()
    files = {form: style.render_figure(figure, form) for form in ("png", "pdf")}
    return files, figure.get_figwidth() > style.COLUMN_WIDTH
