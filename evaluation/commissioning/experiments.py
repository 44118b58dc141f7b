"""The experiments of a log that can be modelled."""

from agents.identification.dataset import Data, Dataset, as_experiments
from ddpc_gym import InputError, Task, Trajectory
from evaluation.commissioning.logs.log import Log

# With fewer, not even a model of one lag has rows to spare.
_LEAST_ROWS = 8


def checked_experiments(data: Data | Log, task: Task) -> list[Trajectory]:
    """Those that can be modelled. Data that does not suit the task is refused."""
    experiments = as_experiments(data.without_faults() if isinstance(data, Log) else data)
    if (longest := max(map(len, experiments))) < _LEAST_ROWS:
        raise InputError(
            f"The data has {longest} samples in a row, too few to judge a loop. Record about "
            "30 times the plant's time constant."
        )
    experiments = [run for run in experiments if len(run) > 2]
    Dataset(experiments, task.replace(past=1, future=1))
    return experiments
