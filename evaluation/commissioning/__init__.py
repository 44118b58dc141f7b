"""From a log to a controller that can be trusted.

modelling   log -> the plants that it allows, and what it cannot show
review      those plants + a controller -> findings and a verdict
design      those plants -> the best controller; `fitting` takes the user's choice instead
"""
