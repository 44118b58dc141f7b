"""Run a study's episodes in worker processes or on a cluster, and store them for resuming.

It may import `scenarios`, `episodes`, `ranking` and `results`.
"""
