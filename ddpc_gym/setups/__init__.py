"""The immutable definition of an environment: its plant, task, signals and noise.

It may import `dynamics` and `signals`. It knows no particular plant, and simulates nothing.
"""

from ddpc_gym.setups.tracking import Setup

__all__ = ["Setup"]
