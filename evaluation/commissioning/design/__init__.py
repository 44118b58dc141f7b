"""From the plants that a log allows to the best controller for them."""

from evaluation.commissioning.design.designing import Design, design_controller

__all__ = ["Design", "design_controller"]
