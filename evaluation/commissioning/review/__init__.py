"""The review: a robustness verdict on a controller, from models that are consistent with a log.

It may import `logs`. The closed-loop analysis behind it is in `agents.analysis`.
"""

from evaluation.commissioning.review.verdict import Review, review_controller

__all__ = ["Review", "review_controller"]
