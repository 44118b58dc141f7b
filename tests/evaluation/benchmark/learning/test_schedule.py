import numpy as np
import pytest

from evaluation.benchmark.learning import schedule


@pytest.mark.parametrize("budget", [1, 7, 400, 1234, 120_000])
def test_the_grid_is_dense_and_ends_at_the_budget(budget):
    grid = schedule.evaluation_steps(budget, 10)
    assert grid[-1] == budget and grid == sorted(set(grid)) and grid[0] <= 100
    assert budget < 100 or np.max(np.divide(grid[1:], grid[:-1])) <= 4 / 3


def test_fewer_points_and_explicit_ones():
    assert schedule.evaluation_steps(2000, 1) == [100, 1000, 2000]
    assert schedule.evaluation_steps(2000, 3) == [100, 200, 500, 1000, 2000]
    assert schedule.evaluation_steps(500, [400, 30, 900]) == [30, 400, 500]


def test_evaluation_seeds_are_apart_and_fit_31_bits():
    last, most = schedule.SEED_LIMIT - 1, schedule.MAX_EPISODES
    first, second, final = (schedule.evaluation_seeds(seed, most) for seed in (0, 1, last))
    assert schedule.training_seed(last, lane=64) < first[0]
    assert first[-1] < second[0] and final[-1] < 2**31
