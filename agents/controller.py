"""The released path of `Plan`."""

from agents.control.controller import Plan

__all__ = ["Plan"]
