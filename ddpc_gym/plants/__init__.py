"""The benchmark plants, one file each, with their tasks. docs/plants.md gives their sources.

It may import `setups`, `dynamics` and `signals`, but no environment.
"""

from ddpc_gym.dynamics.plant import LinearPlant, Plant

__all__ = ["LinearPlant", "Plant"]  # their path in the first release
