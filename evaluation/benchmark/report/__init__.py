"""The figures, files and HTML page of a study.

This package may import `ranking` and `evaluation.report`.
"""
