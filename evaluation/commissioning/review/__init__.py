"""From a controller and the plants that a log allows to findings and a verdict."""

from evaluation.commissioning.review.verdict import Review, review_controller

__all__ = ["Review", "review_controller"]
