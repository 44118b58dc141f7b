"""`LearningCurves`, the result of `learning_curves`, and loading it again from a study's folder."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from ddpc_gym import InputError
from ddpc_gym.errors import lookup
from ddpc_gym.storage import FilePath
from evaluation.benchmark.learning.report import check_folder, write_report
from evaluation.benchmark.learning.runs import CurveRecord, read_record, write_record
from evaluation.benchmark.learning.summary import notes_of, rows_of, table_of
from evaluation.benchmark.ranking.tables import table_as_text
from evaluation.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class LearningCurves(CurveRecord):
    """The learning curves of some agents on some environments. Printing it gives the table.

    Attributes:
        runs: A record for each environment, agent and training seed. It has `env`, `agent`, `seed`
            and `failure`, and per evaluation `steps`, `seconds`, `returns` and `mean_returns`.
        targets: The return to reach, by environment. It may be changed without running again.
    """

    @property
    def rows(self) -> list[dict[str, Any]]:
        """A dictionary for each environment and agent.

        Its keys are `env`, `agent`, `seeds` and `failed`; for the last evaluation, `steps`,
        `seconds`, `iqm`, `interval`, `mean` and `worst`, which are None if every run failed; and
        `target`, `reached`, `steps_to_target` and `seconds_to_target`. The last two are medians
        over the seeds, and are infinite unless more than half of the seeds reached the target.
        """
        return [row for env in self.envs for row in rows_of(self, env)]

    def __str__(self) -> str:
        tables = [table_of(self, env) for env in self.envs]
        blocks = [table_as_text(table, f"{table.title} ({table.statistics})") for table in tables]
        blocks.append("\n".join(f"Note: {printable(note)}" for note in notes_of(self)))
        return "\n\n".join(filter(None, blocks))

    def plot(self, axes: "Axes", env: str | None = None) -> None:
        """Draw one environment's curves into Matplotlib axes, with labels for `axes.legend()`.

        Args:
            axes: Where to draw. The x axis becomes logarithmic.
            env: The environment's name, which may be left out if there is only one.
        """
        from evaluation.benchmark.learning.figure import draw_curves

        if env is None and len(self.envs) == 1:
            (env,) = self.envs
        draw_curves(axes, self, lookup("environment", env, {name: name for name in self.envs}))

    def write(self, folder: FilePath) -> None:
        """Write curves.json, curves.csv, the figure, any videos and report.html into a folder.

        Raises:
            InputError: The folder holds files of those names that no such study wrote.
        """
        check_folder(Path(folder))
        write_record(self, Path(folder))
        write_report(self, Path(folder))


def load_learning_curves(folder: FilePath, *others: FilePath) -> LearningCurves:
    """Load the curves that one or more studies stored, without running or importing any agent.

    Args:
        folder: A study's `out` folder, or the path of its curves.json.
        others: Further studies, whose runs are added. Where targets differ, the last one holds.

    Raises:
        InputError: A file is unreadable, damaged or from a later release, or two studies hold the
            same environment, agent and seed.
    """
    records = [read_record(Path(path)) for path in (folder, *others)]
    runs, seen = [run for record in records for run in record.runs], set()
    for run in runs:
        if (identity := (run.env, run.agent, run.seed)) in seen:
            raise InputError(
                f"Seed {run.seed} of {run.agent} on {run.env} is there twice. Load only one of "
                "those studies, or give the agents different labels."
            )
        seen.add(identity)
    return LearningCurves(
        runs,
        {env: target for record in records for env, target in record.targets.items()},
        "; ".join(dict.fromkeys(record.command for record in records)),
        {name: version for record in records for name, version in record.versions.items()},
        list(dict.fromkeys(note for record in records for note in record.notes)),
    )
