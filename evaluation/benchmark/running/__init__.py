"""Run a study's episodes in worker processes or on a cluster, and store them for resuming.

This package may import `scenarios`, `episodes`, `designed`, `ranking` and `results`.
"""
