"""The benchmark plants, one file each, with their tasks. docs/plants.md gives their sources.

This package may import `setups`, `dynamics` and `signals`, but no environment.
"""

from ddpc_gym.dynamics.plant import LinearPlant, Plant

__all__ = ["LinearPlant", "Plant"]  # the first release exported both from this module
