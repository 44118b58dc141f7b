"""Online identification: recursive least squares, and the detection of a change in the plant.

It imports no other fitter.
"""
