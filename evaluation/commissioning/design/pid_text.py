"""Text and JSON for the PI and PID alternatives that `design` reports.

The tuned discrete-time gains of a `PidDesign` are converted to the log's units, and stated in the
two forms that industrial controllers take:

    parallel    u = Kp (b r - y) + Ki integral(e) - Kd s y / (Tf s + 1)
    standard    u = Kc (b r - y + integral(e) / Ti - Td s y / (Tf s + 1)),  N = Td / Tf

Here u is the input, y the measurement, r the set-point, e = r - y, and s the Laplace variable. Ti
and Td are the integral and derivative times, and b is the set-point weight. The derivative acts on
y alone, through a first-order filter with the time constant Tf.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from agents import PredictiveAgent
from agents.channels import Channels
from agents.significance import NOTABLE
from agents.tuning.pairing import WORKABLE_RELATIVE_GAINS, Pair
from evaluation.commissioning.design.channel_text import quotient_unit, time_unit
from evaluation.commissioning.design.explanation import Facts
from evaluation.commissioning.design.pid_code import CodedLoop, source_code
from evaluation.commissioning.design.pid_design import PidDesign, PidOffer
from evaluation.commissioning.review import Review

# These fields of a PID's review go into the JSON.
_REVIEW_FIELDS = ("verdict", "risk", "reasons", "gain_margin", "gain_margin_down", "delay_margin")
_ANTI_WINDUP = "conditional integration"


def pid_figures(design: PidDesign, agent: PredictiveAgent) -> dict[str, Any]:
    """Return the pairing, gains, code, reviews and remarks for JSON. A refused offer is None."""
    channels = agent.channels

    def loop(offer: PidOffer, pair: Pair) -> dict[str, Any]:
        steps = offer.large_steps[pair.output]
        overshoots = {"overshoot": steps.overshoot, "cold_start_overshoot": steps.cold_overshoot}
        return _parameters(offer, pair, channels) | overshoots

    def figures(name: str, offer: PidOffer) -> dict[str, Any]:
        loops = {channels.outputs[pair.output]: loop(offer, pair) for pair in design.pairs}
        law = {"anti_windup": _ANTI_WINDUP, "code": pid_code(design, channels, name)}
        review = {name: getattr(offer.review, name) for name in (*_REVIEW_FIELDS, "input_noise")}
        ratios = {"error_ratio": offer.ratio, "load_error_ratio": offer.load_ratio}
        return (
            {"loops": loops, "sample_time": _sample_time(offer, channels)} | law | ratios | review
        )

    pairing = {
        channels.outputs[y]: {"input": channels.inputs[u], "relative_gain": relative}
        for u, y, relative in design.pairs
    }
    offers = {name: figures(name, offer) for name, offer in design.offers.items()}
    words = {"refused": design.refused, "remarks": [*_remarks(design, agent)]}
    return {"pairing": pairing} | dict.fromkeys(design.refused) | offers | words


def pid_facts(design: PidDesign, agent: PredictiveAgent, predictive: Review) -> Facts:
    """Return table rows with each loop's gains, the sample time, the reviews and any remarks."""
    channels = agent.channels
    if not design.offers:
        return [("PID", f"none. {_why_none(design, channels)}", "")]
    rows: Facts = []
    for pair in design.pairs:
        rows.append(_loop(design, pair, channels))
        for name, offer in design.offers.items():
            rows += _forms(name.upper(), _parameters(offer, pair, channels), pair, channels)
        rows.append(_overshoots(design, pair, channels))
    rows.append(
        (
            "Anti-windup",
            f"{_ANTI_WINDUP}: the integral stops while it would push the input further into a "
            "limit. The overshoots hold only with that and the set-point weight b, as in the code.",
            "A PID that only clamps its integral, or has no b, can overshoot far more from cold.",
        )
    )
    first = next(iter(design.offers.values()))
    stride = first.controller.scaling.stride
    rate = (
        f"{_sample_time(first, channels):.6g} {time_unit(channels, _sample_time(first, channels))}"
    )
    rate += f", on the mean of {stride} readings" * (stride > 1)
    why = "A shorter one keeps these gains. The derivative acts on the measurement alone."
    rows.append(("PID sample time", rate, why))
    rows += [
        (f"{n.upper()} review", _verdict(o, predictive, channels), "")
        for n, o in design.offers.items()
    ]
    rows += [(name.upper(), f"none. {why}", "") for name, why in design.refused.items()]
    if remarks := " ".join(_remarks(design, agent)):
        rows.append(("Note", remarks, ""))
    return rows


def pid_code(design: PidDesign, channels: Channels, *names: str) -> dict[str, str]:
    """Return the source of the named offers, or of all, by language. Without offers it is empty.

    The objects are `pi` and `pid`. Several loops are numbered from 1, as `pi_1` and `pi_2`.
    """

    def coded(name: str, number: int, pair: Pair) -> CodedLoop:
        offer = design.offers[name]
        terms, task = _parameters(offer, pair, channels), offer.controller.task
        settings = {key: float(f"{terms[key]:.4g}") for key in ("kp", "ki", "kd", "tf", "b")}
        low, high = task.input_min[pair.input], task.input_max[pair.input]
        move = task.rate_max[pair.input] * offer.controller.scaling.stride
        settings |= {"dt": float(f"{_sample_time(offer, channels):.6g}"), "low": low, "high": high}
        settings |= {"move": move, "u": min(max(0.0, low), high)}
        variable = name + f"_{number}" * (len(design.pairs) > 1)
        return CodedLoop(variable, terms["input"], channels.outputs[pair.output], settings)

    loops = [coded(n, *each) for n in names or design.offers for each in enumerate(design.pairs, 1)]
    return source_code(loops) if loops else {}


def comparison(design: PidDesign) -> str:
    """Return sentences that compare the PI and PID with the predictive loop, or "" if none can."""
    ratios = {name: offer.ratio for name, offer in design.offers.items() if offer.ratio}
    if not (ratios and design.rival):
        return ""
    text = " and ".join(f"the {name.upper()} has {ratio:.2f}" for name, ratio in ratios.items())
    text = f"After {design.steps} without noise, {text} times the predictive loop's error."
    if ratios[design.rival] > 1 + NOTABLE:  # a smaller lead is within the model's uncertainty
        if (load := design.offers[design.rival].load_ratio) and load <= 1 + NOTABLE:
            how = "better" if load * (1 + NOTABLE) < 1 else "as well"
            text += f" After loads alone, the {design.rival.upper()} does {how}, with {load:.2f}."
        return f"The predictive loop does better. {text}"
    how = "better than" if ratios[design.rival] * (1 + NOTABLE) < 1 else "as well as"
    return f"The {design.rival.upper()} does {how} the predictive loop. {text}"


def _sample_time(offer: PidOffer, channels: Channels) -> float:
    """Return the controller's sample time, in the log's time unit."""
    return offer.controller.scaling.stride * (channels.sample_time or 1.0)


def _parameters(offer: PidOffer, pair: Pair, channels: Channels) -> dict[str, Any]:
    """Convert one loop's per-step gains to the parameters of the parallel and standard forms."""
    gains, step = offer.controller.gains, _sample_time(offer, channels)
    P, integral, D = (float(matrix[pair.input, pair.output]) for matrix in np.array(gains[:3]))
    parallel = {"kp": P, "ki": integral / step, "kd": D * step + 0.0}
    standard = {"kc": P, "ti": step * P / integral, "td": step * abs(D / P)}
    own = {"input": channels.inputs[pair.input], "tf": step * gains.filter_time[pair.output] + 0.0}
    weights = offer.controller.set_point_weights
    weight = 1.0 if weights is None else round(float(weights[pair.output]), 6)
    return own | parallel | standard | {"b": weight}


def _loop(design: PidDesign, pair: Pair, channels: Channels) -> tuple[str, str, str]:
    """Return the table row that names a loop's pairing, and its direct or reverse action."""
    u = channels.name_without_unit(channels.inputs[pair.input])
    y = channels.name_without_unit(channels.outputs[pair.output])
    rises = next(iter(design.offers.values())).controller.gains.P[pair.input, pair.output] > 0
    action = "rises (reverse action)" if rises else "falls (direct action)"
    relative = f", with a relative gain of {pair.relative_gain:.2g}" * (len(design.pairs) > 1)
    why = "The error is the set-point less the measurement. If a device asks for the action, give "
    why += "it the gains without their sign."
    return "PID loop", f"{u} holds {y}{relative}. When {y} is too low, {u} {action}.", why


def _forms(name: str, terms: dict[str, Any], pair: Pair, channels: Channels) -> Facts:
    """Return the table rows of one loop's gains in both forms, without the terms that are zero."""
    u, y = channels.inputs[pair.input], channels.outputs[pair.output]
    units = dict.fromkeys(("kp", "kc"), quotient_unit(channels, u, y))
    units |= {
        "ki": quotient_unit(channels, u, y, time=-1),
        "kd": quotient_unit(channels, u, y, time=1),
    }

    def describe(*keys: str) -> str:
        return ", ".join(
            f"{key.title()} {terms[key]:.4g} {units.get(key, time_unit(channels))}".strip()
            for key in keys
            if terms[key]
        )

    ratio = f" (N {terms['td'] / terms['tf']:.3g})" if terms["tf"] else ""
    weight = f", b {terms['b']:g}"
    return [
        (f"{name}, parallel", describe("kp", "ki", "kd", "tf") + weight, ""),
        (f"{name}, standard", describe("kc", "ti", "td", "tf") + ratio + weight, ""),
    ]


def _overshoots(design: PidDesign, pair: Pair, channels: Channels) -> tuple[str, str, str]:
    """Return the table row with one loop's overshoots after large set-point steps."""
    steps = {name.upper(): offer.large_steps[pair.output] for name, offer in design.offers.items()}
    text = ", ".join(f"{name} {_percent(each.overshoot)}" for name, each in steps.items())
    text += " of a step across the range"
    cold = [
        f"{n} {_percent(s.cold_overshoot)}"
        for n, s in steps.items()
        if s.cold_overshoot is not None
    ]
    if cold:
        u, controller = channels.inputs[pair.input], next(iter(design.offers.values())).controller
        start = "cold," if controller.gains.P[pair.input, pair.output] > 0 else "rest"
        level = channels.amount(u, controller.task.input_min[pair.input])
        text += f"; {', '.join(cold)} from {start} with {channels.name_without_unit(u)} at {level}"
    return "Overshoot", text, "On the most probable model, with the input's limits and no noise."


def _percent(overshoot: float) -> str:
    """Format an overshoot. A model cannot promise none at all, so the least is "under 1%"."""
    return f"{overshoot:.0%}" if overshoot >= 0.01 else "under 1%"


def _verdict(offer: PidOffer, predictive: Review, channels: Channels) -> str:
    """Summarise an offer's review, without the reasons that the predictive review has given."""
    review = offer.review
    own = [r for r in review.reasons[review.verdict == "go" :] if r not in predictive.reasons]
    verdict = f"{review.verdict} (risk {review.stated_risk}); {review.stated_margins(channels)}"
    return f"{verdict}. {' '.join(own)}" if own else verdict


def _why_none(design: PidDesign, channels: Channels) -> str:
    """Return why nothing is offered, with the relative gain if the loops interact too much."""
    why = design.refused["pid"]
    if odd := [p for p in design.pairs if not p.is_workable]:
        (u, y, relative), (low, high) = odd[0], WORKABLE_RELATIVE_GAINS
        why += (
            f" In the best pairing, {channels.inputs[u]} and {channels.outputs[y]} have a relative "
            f"gain of {relative:.2g}. Separate loops need {low:.2g} to {high:.2g}."
        )
    return why


def _remarks(design: PidDesign, agent: PredictiveAgent) -> Iterator[str]:
    """Yield the limitations of the PID that the comparison of errors does not show."""
    if not design.offers:
        return
    task, channels = agent.task, agent.channels
    moved = [channels.inputs[pair.input] for pair in design.pairs]
    if idle := [name for name in channels.inputs if name not in moved]:
        yield f"No loop moves {' or '.join(idle)}."
    tracked = zip(channels.outputs, task.error_weight.diagonal(), strict=True)
    held = [channels.outputs[pair.output] for pair in design.pairs]
    if free := [name for name, weight in tracked if weight and name not in held]:
        yield f"No loop holds {' or '.join(free)}."
    if not all(offer.holds_alone for offer in design.offers.values()):
        yield "With one loop in manual, the others may turn unstable: keep all in automatic."
    if agent.curves:
        yield "The gains suit the steepest part of the curves, so the loop is slower elsewhere."
    lacks = {
        "the output limits": task.banded.any() or task.scheduled_bands,
        "the joint limits": task.joint_limits is not None,
        "the inputs' cost": task.input_price is not None or task.input_weight.any(),
        "the set-point ramp": task.set_point_rate is not None,
        "the measured disturbances": task.disturbances,
    }
    if ignored := [name for name, applies in lacks.items() if applies]:
        yield f"A PID ignores {' and '.join(ignored)}; the predictive controller does not."
    if agent.output_period:
        yield "For an output that wraps, take its error and its change the short way round."
