"""Run an agent on a real rig, with no environment."""

from agents.loop.stepping import Loop

__all__ = ["Loop"]
