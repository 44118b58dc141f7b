"""One file per benchmark plant, with its task. docs/plants.md gives their sources."""

from ddpc_gym.dynamics import LinearPlant, Plant

__all__ = ["LinearPlant", "Plant"]  # their released path
