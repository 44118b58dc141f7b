"""Whether the verdict "go" holds on plants that no single linear model describes.

`python -m benchmarks.verdicts` prints the table. `trial(kind, number)` scores one plant, and
`draw(kind, number)` returns its `Case`: the log, the design's settings and the closed-loop test.
"""

from benchmarks.verdicts.cases import Case, Run
from benchmarks.verdicts.trials import KINDS, draw, trial

__all__ = ["KINDS", "Case", "Run", "draw", "trial"]
