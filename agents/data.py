"""The released path of `Dataset`."""

from agents.identification.dataset import Dataset

__all__ = ["Dataset"]
