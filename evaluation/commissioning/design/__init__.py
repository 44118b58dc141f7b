"""`design`: identify models from a log, tune a controller on them, review and explain it.

It may import `review` and `logs`, and knows no rig.
"""

from evaluation.commissioning.design.designing import Design, design_controller

__all__ = ["Design", "design_controller"]
