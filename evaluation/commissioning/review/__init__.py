"""The review: from a controller and the models that a log allows to findings and a verdict.

It may import `logs`. The closed-loop analysis behind it is in `agents.analysis`.
"""

from evaluation.commissioning.review.verdict import Review, review_controller

__all__ = ["Review", "review_controller"]
