"""The immutable definition of an environment: its plant, task, signals and noise.

This package may import `dynamics` and `signals`. It knows no specific plant and runs no episode.
"""

from ddpc_gym.setups.tracking import Setup

__all__ = ["Setup"]
