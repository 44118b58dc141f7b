"""The report of a learning-curve study: a page, its figure, a CSV of all points, and the videos.

All of it is derived from the runs, so `ddpc-gym report` can write it again from curves.json.
"""

import base64
import re
from pathlib import Path

from ddpc_gym import InputError
from ddpc_gym.storage import atomic_writer, write_text
from evaluation.benchmark.learning.runs import CURVES_FILE, CurveRecord, read_record
from evaluation.benchmark.learning.summary import notes_of, table_of
from evaluation.benchmark.ranking.exports import csv_text

# A study writes these into its folder, beside curves.json and the store of finished runs.
_OUTPUTS = ("report.html", "curves.csv", "curves.png", "curves.pdf", "videos")
# A video's name has at most this many characters, well within any file system's limit.
_MAX_NAME_LENGTH = 100


def check_folder(folder: Path) -> None:
    """Raise an `InputError` if a report in `folder` would replace files that no study wrote."""
    if (folder / CURVES_FILE).exists():
        try:
            read_record(folder)
        except InputError as error:
            raise InputError(
                f"{error} To start again, delete it or choose another folder."
            ) from None
    elif taken := [name for name in _OUTPUTS if (folder / name).exists()]:
        raise InputError(
            f"{folder} holds {taken[0]}, which is not from `ddpc-gym learn`. Choose another folder."
        )


def write_report(record: CurveRecord, folder: Path) -> None:
    """Write the page, the figure, the CSV file and the videos, replacing an earlier report."""
    from evaluation.benchmark.learning.figure import curves_figure
    from evaluation.benchmark.report.page import describe_seeds
    from evaluation.report import style
    from evaluation.report.html import asset, render_page

    text = _points_as_csv(record)
    # The byte-order mark makes spreadsheets read non-ASCII names as UTF-8.
    write_text(folder / "curves.csv", text if text.isascii() else "\ufeff" + text)
    _write_videos(record, folder / "videos")
    with style.drawing(for_print=True):
        figure = curves_figure(record)
        png = style.save(figure, folder / "curves.png")
        style.save(figure, folder / "curves.pdf")
    page = render_page(
        "learning.html",
        title="Learning curves",
        record=record,
        png=base64.b64encode(png).decode(),
        tables=[table_of(record, env) for env in record.envs],
        notes=notes_of(record),
        seeds=describe_seeds(sorted({run.seed for run in record.runs})),
        looks=style.looks_of(run.agent for run in record.runs),
        script=asset("page.js"),
    )
    write_text(folder / "report.html", page)


def _points_as_csv(record: CurveRecord) -> str:
    lines: list[tuple] = [("env", "agent", "seed", "steps", "seconds", "return", "episodes")]
    for run in record.runs:
        points = zip(run.steps, run.seconds, run.mean_returns, map(len, run.returns), strict=True)
        lines += [(run.env, run.agent, run.seed, *point) for point in points]
    return csv_text(lines)


def _write_videos(record: CurveRecord, folder: Path) -> None:
    taken: set[str] = set()
    for run in record.runs:
        if run.video:
            name = re.sub(r"[^\w-]+", "_", f"{run.env}-{run.agent}", flags=re.A)[:_MAX_NAME_LENGTH]
            while name.lower() in taken:  # labels may differ only in what a file name cannot hold
                name += "_"
            taken.add(name.lower())
            with atomic_writer(folder / f"{name}.gif") as file:
                file.write(base64.b64decode(run.video))
