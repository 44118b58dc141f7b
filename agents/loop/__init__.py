"""Run an agent on a real plant, sample by sample, with sensor checks and an alarm.

It may import all of `agents` but `export` and `files`.
"""

from agents.loop.stepping import Loop

__all__ = ["Loop"]
