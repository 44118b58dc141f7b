"""The figures, files and HTML page of a study.

It may import `ranking` and `evaluation.report`.
"""
