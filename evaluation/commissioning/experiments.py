"""Validation of logged data before `design` or the review identifies plant models from it.

An experiment is an unbroken, uniformly sampled part of a log. Rows with sensor faults and very
short experiments are dropped, and data that cannot be modelled is refused with advice.
"""

from agents.identification.dataset import Data, Dataset, as_experiments
from ddpc_gym import InputError, Task, Trajectory
from evaluation.commissioning.logs.log import Log

# The longest experiment needs this many rows. With fewer, not even a first-order ARX model has
# degrees of freedom to spare.
_MIN_ROWS = 8


def checked_experiments(data: Data | Log, task: Task) -> list[Trajectory]:
    """Return the experiments that can be modelled: free of faults, and longer than two rows.

    Raises:
        InputError: The longest experiment is too short, or the data does not suit the task.
    """
    experiments = as_experiments(data.without_faults() if isinstance(data, Log) else data)
    if (longest := max(map(len, experiments))) < _MIN_ROWS:
        raise InputError(
            f"The data has {longest} samples in a row, too few to judge a loop. Record about "
            "30 times the plant's time constant."
        )
    experiments = [run for run in experiments if len(run) > 2]
    # The dataset is built only for its checks.
    Dataset(experiments, task.replace(past=1, future=1))
    return experiments
