"""Short scenarios and odd agents for the tests of studies."""

from pathlib import Path

import numpy as np

from evaluation import Scenario, compare, get_scenario
from tests.support.helpers import LAG

SHORT = get_scenario("paper").replace(episode_steps=300)


def scores(results):
    return [(entry.agent, entry.point, entry.scores["error"]) for entry in results.entries]


class Misbehaving:
    def __init__(self, how):
        self.how = how

    def fit(self, data, task):
        assert self.how != "fit"
        self.unlucky = data.u[-1, 0] > 0

    def act(self, obs):
        if self.how == "exit" or (self.how == "sometimes" and self.unlucky):
            raise SystemExit("gave up")
        return {"nan": [np.nan], "shape": [1, 2], "diverges": [15.0]}.get(self.how, [0.0])


TINY = Scenario.of(LAG, reference=1.0, excitation_steps=100, episode_steps=20, noise_std=0)

LOGGING_AGENT = """
import os, time
from agents import SPC

class Logging(SPC):
    def fit(self, data, task):
        with open(os.environ.get("STARTED", "started.txt"), "a") as file:
            print(data.u[0, 0], file=file)
        time.sleep(0.1)
        return super().fit(data, task)
"""


def lines(path):
    return Path(path).read_text().splitlines() if Path(path).exists() else []


def ratios(scenario, agents, seeds):
    return {
        row["agent"]: row["vs_oracle"] for row in compare(scenario, agents, seeds, workers=1).rows
    }
