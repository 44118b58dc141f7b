"""The finding that the gain which `design` prints for a plant is barely known.

The review tests the gain at the loop's own time scale. A short log can fix that, and yet leave the
steady-state gain of the printed process model wide open. No "go" is given beside such a figure.
"""

from collections.abc import Callable, Iterator

import numpy as np

from agents.analysis.requirements import tracked_outputs
from agents.channels import Channels
from agents.identification.process.summaries import NO_EFFECT, TOO_FAINT, ChannelSummary
from agents.models.uncertainty.varying_set import VaryingModelSet
from agents.significance import NOTABLE
from agents.tuning.specification import Specification
from evaluation.commissioning.design.channel_text import Paths
from evaluation.commissioning.review.advice import Finding
from evaluation.commissioning.review.log_findings import VAGUE_GAIN

# Over its second half, an integrator's step response doubles, and a double integrator's grows
# fourfold. One that grows by more than this has no steady-state gain or slope to know.
_MAX_GROWTH = 3.0


def vague_path_findings(
    spec: Specification, channels: Channels, paths: Callable[[], Paths]
) -> Iterator[Finding]:
    """Report each tracked output to which no input has a well-known steady-state gain.

    Fitting the `paths` is slow, so they are asked for only if the models leave a notable doubt.
    """
    if isinstance(spec.models, VaryingModelSet):  # it has no one gain
        return
    inputs, plant = spec.task.inputs, spec.models.step_responses
    sizes = np.abs(plant.y[0, ..., :inputs]).max(axis=-1)
    has_gain = sizes[-1] <= _MAX_GROWTH * sizes[len(sizes) // 2]
    is_doubtful = has_gain & (2 * plant.gain_errors[:, :inputs].min(axis=1) > NOTABLE)
    for output in tracked_outputs(spec.linear_task):
        if is_doubtful[output] and all(map(_is_vague, paths()[output][:inputs])):
            yield Finding(
                "caution",
                f"The steady-state gain to {channels.outputs[output]} is barely known: its 95% "
                f"interval is wider than +-{VAGUE_GAIN:.0%}. Record a longer log, with larger "
                "steps that are held until the output settles.",
            )


def _is_vague(path: ChannelSummary | str) -> bool:
    if isinstance(path, str):
        return path in (NO_EFFECT, TOO_FAINT)
    return path.uncertainty["gain"] > VAGUE_GAIN * abs(path.values["gain"])
