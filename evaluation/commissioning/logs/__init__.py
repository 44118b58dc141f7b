"""Read a log file into a `Log`: named inputs and outputs on a uniform time base.

It imports nothing else of `commissioning`, and fits no model.
"""
