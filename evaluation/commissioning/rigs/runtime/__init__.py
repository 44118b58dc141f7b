"""Threads, signals, console output and the sample clock, made safe for a running rig.

It imports nothing else of `rigs`.
"""
