"""Online identification: recursive and sliding-window least squares, and change detection.

It imports no other fitter.
"""
