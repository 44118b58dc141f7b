"""The constant matrices, sizes and state layout of an exported C controller.

The C step solves the same condensed quadratic program as the Python controller:

    minimise |c|^2  subject to  lower <= VALUES theta + CONSTRAINTS c <= upper.

theta is [past inputs, past outputs, set-points, disturbances, 1, observer state], and c is the
correction to the unconstrained optimum. The rows are the planned input rates, inputs, joint limits
(a u <= b) and outputs, in that order. `build_tables` rewrites the controller's matrices for signals
that are centred and scaled, (signal - centre) / scale, so that a large offset does not use up the
digits of single precision. It drops columns that are all zero, and scales each row of CONSTRAINTS
to unit norm for the solver. With a gain schedule, the tables that depend on the predictor hold one
block per region. `rendering.py` prints the result into NAME_data.h.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from agents.base import PredictiveAgent
from agents.control.hammerstein_wiener import curves_of, follows_input
from agents.control.mpc import MPC
from agents.control.signals import Signals
from agents.export.rehearsal import in_each_region
from agents.export.watching import monitor_tables
from agents.linalg import stacked
from agents.models.hammerstein_wiener import HammersteinWiener
from ddpc_gym import Task
from ddpc_gym.checks import Array
from ddpc_gym.problem.limits import JOINT_PASSES

# The solver stops after this many iterations per constraint and variable, which bounds the time of
# a step. A cold start takes about one for each constraint that ends up active.
_ITERATIONS_PER_SIZE = 4
# The code, without its tables, takes about this many bytes of flash: at -O2 on a Cortex-M4F in
# either precision, and on an AVR together with the Arduino core.
_CODE_BYTES = {"double": 24_000, "float": 17_000, "avr": 36_000}
# The stack takes about this many bytes on a Cortex-M4F, besides the vectors of a step.
_FRAME_BYTES = 1024


@dataclass(frozen=True)
class Tables:
    """The data of one exported controller, under the names that the C uses.

    Attributes:
        sizes: Integer constants: dimensions, offsets into theta and the rows, and flags.
        reals: Constant floating-point arrays.
        indices: Constant integer arrays.
        fields: The members of the state struct, as (C type, name, length), with 0 for a scalar.
    """

    sizes: dict[str, int]
    reals: dict[str, Array]
    indices: dict[str, np.ndarray]
    fields: list[tuple[str, str, int]]

    def footprint(self, float32: bool) -> tuple[int, int]:
        """Estimate the bytes of flash and of RAM that the controller needs on a 32-bit target."""
        real, sizes = 4 if float32 else 8, self.sizes
        reals, indices = (sum(t.size for t in kind.values()) for kind in (self.reals, self.indices))
        state = sum(max(n, 1) * (real if kind == "real" else 4) for kind, _, n in self.fields)
        stack = _FRAME_BYTES + real * (2 * sizes["ROWS"] + sizes["CORRECTIONS"] + sizes["STATES"])
        stack += 8 * sizes["CORRECTIONS"]  # the last working set
        code = _CODE_BYTES["float" if float32 else "double"]
        return real * reals + 2 * indices + code, state + stack

    @property
    def avr_footprint(self) -> tuple[int, int]:
        """The bytes of flash and RAM on an AVR, where reals are floats and tables take RAM too."""
        flash, ram = self.footprint(float32=True)
        tables = flash - _CODE_BYTES["float"]
        return tables + _CODE_BYTES["avr"], tables + ram


def build_tables(agent: PredictiveAgent, dtype: DTypeLike) -> Tables:
    """Convert a fitted agent's linear controller into the tables of the C step.

    The controller must have constraint rows for all inputs, as `add_rows_for` can ensure,
    since the C step reads the plan from those rows. `dtype` is the target's floating-point type.
    """
    controller = agent.controller
    task, qp = controller.task, controller.qp
    limits, stretches = qp.problem.limits, qp.condenser.stretches
    scaling, inputs, curves = controller.scaling, task.inputs, curves_of(controller)

    def by_channel(of_w: Array, of_y: Array) -> Array:
        return np.concatenate([of_w[:inputs], of_y, of_w[inputs:]])

    # The centre is rounded to the target's precision, so that centring itself loses nothing.
    centre = by_channel(scaling.u_centre, scaling.y_centre).astype(dtype).astype(float)
    scale = by_channel(scaling.u_scale, scaling.y_scale)
    (u_centre, y_centre, d_centre), (u_scale, y_scale, d_scale) = (
        np.split(v, [inputs, inputs + task.outputs]) for v in (centre, scale)
    )
    # The C step's theta holds no schedules, and is followed by [u, d] of the present step.
    plain = task.replace(scheduled_bands=False, scheduled_prices=False)
    own = Signals(plain, controller.predictor.states)
    place, theta = own.blocks.place, own.blocks.size

    def plant_units(signal: Array, scale: Array, centre: Array) -> Array:
        return scale[:, None] * signal + centre[:, None] * own.one

    # `expand` maps the C step's scaled theta to the Python controller's, in the plant's units.
    expand = stacked(
        plant_units(own.u_past, u_scale, u_centre),
        plant_units(own.y_past, y_scale, y_centre),
        plant_units(own.reference, y_scale, y_centre),
        plant_units(own.d, d_scale, d_centre),
        np.zeros((task.observation_size - plain.observation_size, theta)),
        own.one,
        own.state,
    )
    joint = np.zeros((0, inputs + 1)) if task.joint_limits is None else task.joint_limits
    steps = qp.steps
    # The C step centres its bounds, so each row loses its value at the centre too.
    levels = {
        "rate": 0 * u_centre,
        "input": u_centre,
        "joint": joint[:, :-1] @ u_centre,
        "output": y_centre,
    }
    counts = dict.fromkeys(levels, steps) | {"output": steps + len(stretches)}
    offsets = [np.tile((levels[k] / limits[k].scale)[limits[k].is_used], counts[k]) for k in levels]

    def matrices_of(region: MPC) -> dict[str, Array]:
        values = region.program.values @ expand - np.concatenate(offsets)[:, None] * own.one
        of_theta, of_w = np.hsplit(region.linear_estimator.one_step, [len(expand)])
        constant = (of_w @ np.append(u_centre, d_centre) - y_centre)[:, None] * own.one
        predictor = np.hstack([of_theta @ expand + constant, of_w * scaling.u_scale])
        # VALUES leaves out the rates' rows, which the C step gets as differences of the inputs'.
        found = {"VALUES": values[len(offsets[0]) :], "PREDICTOR": predictor / y_scale[:, None]}
        if observer := region.observer:
            found |= {"UPDATE": observer.update @ expand, "START": observer.start @ expand}
        return found

    regions, schedule = in_each_region(controller), controller.schedule
    by_region = [*map(matrices_of, regions)]
    matrices = {name: np.stack([each[name] for each in by_region]) for name in by_region[0]}
    # Only non-zero columns are stored. C has no empty arrays, so the constant's column stays.
    used = {
        name: m.any(axis=(0, 1)) | (np.arange(m.shape[2]) == place["one"].start)
        for name, m in matrices.items()
    }

    constraints = np.stack([region.program.constraints for region in regions])
    row_scaling = 1 / np.linalg.norm(constraints, axis=2)
    _, rows, corrections = constraints.shape
    ramp_rates = controller.step_task.set_point_rate
    follows_level = scaling.offset_free and not controller.observer
    starts = np.cumsum([len(offset) for offset in offsets]).tolist()
    rated, bounded = (np.flatnonzero(limits[kind].is_used) for kind in ("rate", "output"))
    curve_starts, curve_tables = _curve_tables(task, curves)
    sizes = {
        "INPUTS": inputs,
        "OUTPUTS": task.outputs,
        "DISTURBANCES": task.disturbances,
        "STATES": controller.predictor.states,
        "PAST": task.past,
        "FUTURE": task.future,
        "STEPS": steps,
        "STRETCHES": len(stretches),  # intervals after the plan with limited mean outputs
        "BAND_STEPS": task.future if task.scheduled_bands else steps,  # rows of output limits read
        "STRIDE": scaling.stride,  # samples per controller step
        "REPLAN_EVERY": controller.replan_every,  # inputs that are applied from each plan
        "TRACKS": int(task.error_weight.any()),
        "FOLLOWS_LEVEL": int(follows_level),  # centre y on its first reading
        "CURVED": int(bool(curves)),  # there are static nonlinearities
        "FOLLOWS_INPUT": int(follows_input(task, curves)),  # the limits depend on the last input
        "RAMPED": int(ramp_rates is not None),  # the set-points have a rate limit
        "REGIONS": len(regions),  # of the gain schedule, or 1
        "SCHEDULING": schedule.channel if schedule else 0,  # the disturbance that selects one
        "Y_PAST": place["y_past"].start,
        "REFERENCE": place["reference"].start,
        "D_PAST": place["d"].start,
        "D_FUTURE": place["d"].start + task.past * task.disturbances,
        "ONE": place["one"].start,
        "THETA": theta,
        "RATED": len(rated),  # inputs with a rate limit
        "JOINTS": len(joint),
        "BOUNDED": len(bounded),  # outputs with limits
        "INPUT_ROWS": starts[0],
        "JOINT_ROWS": starts[1],
        "OUTPUT_ROWS": starts[2],
        "ROWS": rows,
        "CORRECTIONS": corrections,
        "JOINT_PASSES": JOINT_PASSES,
        "MOST_ITERATIONS": _ITERATIONS_PER_SIZE * (rows + corrections),
    }
    reals = {
        "CENTRE": np.append(centre, 0.0),  # padded, so that it has an entry after the outputs
        "SCALE": scale,
        "PER_SCALE": 1 / scale,
        "INPUT_MIN": -_round_down(-task.input_min, dtype),
        "INPUT_MAX": _round_down(task.input_max, dtype),
        "RATE_MAX": _round_down(task.rate_max, dtype),
        "OUTPUT_MIN": task.output_min,
        "OUTPUT_MAX": task.output_max,
        "JOINT": joint,
        "JOINT_MAX": (joint[:, -1] - levels["joint"]) / limits["joint"].scale,
        "JOINT_SCALE": limits["joint"].scale,
        "PRICE": np.zeros(inputs) if task.input_price is None else task.input_price,
        # This is the factor in `Condenser.price_correction`.
        "PRICE_PULL": np.array([-(region.program.size**2) / 2 * u_scale for region in regions]),
        "RAMP_RATE": np.zeros(task.outputs) if ramp_rates is None else ramp_rates / y_scale,
        "EDGES": np.array(schedule.edges if schedule else [], float),
        "HYSTERESIS": np.array(
            [schedule.hysteresis / d_scale[schedule.channel]] if schedule else []
        ),
        **curve_tables,
        "ROW_SCALING": row_scaling,
        "CONSTRAINTS": row_scaling[:, :, None] * constraints,
    } | {name: m[:, :, used[name]].swapaxes(1, 2) for name, m in matrices.items()}
    indices = {"RATED_INPUT": rated, "BOUNDED_OUTPUT": bounded, "CURVE_START": curve_starts} | {
        f"{n}_USED": np.flatnonzero(np.diff(at, prepend=False, append=False))
        for n, at in used.items()
    }
    more_sizes, more_reals, more_indices, more_fields = monitor_tables(agent)
    indices["TRACKED"] = (task.error_weight.diagonal() > 0).astype(int)
    fields = _state_fields(sizes) + more_fields
    return Tables(sizes | more_sizes, reals | more_reals, indices | more_indices, fields)


def _curve_tables(task: Task, curves: HammersteinWiener) -> tuple[np.ndarray, dict[str, Array]]:
    """Return the piecewise-linear static nonlinearities of all channels [u, y, d], end to end.

    The first result holds the index at which each channel starts, and then the total length. The
    second holds the knots, the values at the knots and the slopes.
    """
    by_channel = [*map(curves.inputs.get, range(task.inputs))]
    by_channel += [*map(curves.outputs.get, range(task.outputs)), *[None] * task.disturbances]
    points = [
        np.stack([c.knots, c.values, np.append(c.slopes, 0.0)]) if c else np.zeros((3, 0))
        for c in by_channel
    ]
    tables = zip(("KNOTS", "KNOT_VALUES", "SLOPES"), np.hstack(points), strict=True)
    return np.cumsum([0, *(p.shape[1] for p in points)]), dict(tables)


def _round_down(limits: Array, dtype: DTypeLike) -> Array:
    """Round upper limits down to the target's precision, so that they hold there too."""
    rounded = limits.astype(dtype)
    return np.where(rounded > limits, np.nextafter(rounded, rounded.dtype.type(-np.inf)), rounded)


def _state_fields(sizes: dict[str, int]) -> list[tuple[str, str, int]]:
    """List the state struct's members for the window, the plan and the solver's workspace."""
    inputs, rows, active = sizes["INPUTS"], sizes["ROWS"], sizes["CORRECTIONS"] + 1
    channels = inputs + sizes["OUTPUTS"] + sizes["DISTURBANCES"]
    reals = {
        "theta": sizes["THETA"] + inputs + sizes["DISTURBANCES"],
        "centre": channels,  # what is subtracted from each signal before it is scaled
        "sums": channels,  # of the samples in this step, for their mean
        "sent": inputs,  # the last input that was returned
        "wanted": inputs,  # the step's input, which `sent` approaches within the rate limit
        "ramp": sizes["OUTPUTS"],  # the rate-limited set-points of the last step
        "plan": sizes["FUTURE"] * inputs,  # the unconstrained optimum
        "correction": sizes["CORRECTIONS"],
        # These are the rows' bounds, and the same as bounds on CONSTRAINTS c for the solver.
        **dict.fromkeys(("lower", "upper", "dlower", "dupper"), rows),
        "multipliers": 2 * active,
        # DAQP factors the working set's Gram matrix as L D L', with a scratch row after L's last.
        "L": active * (active + 1) // 2 + active,
        **dict.fromkeys(("D", "xldl", "zldl"), active),
    }
    integers = {
        "sense": rows,  # DAQP's flags: whether each row is active, and at which bound
        "working_set": active,
        "counts": channels,  # the number of samples in `sums`
        "phase": 0,  # the sample within the step
        "started": 0,  # whether a step has been planned
        "moved": 0,  # whether the last step changed the bounds, so that they must be restored
        "corrected": 0,  # whether the plan needed the solver
        "age": 0,  # the steps since the last plan that succeeded, or -1 if there is none
        "region": 0,  # the gain schedule's present region
        "plan_region": 0,  # the region in which the last good plan was made
        "active": 0,  # the size of the working set
        "swapped": 0,  # which half of `multipliers` is current
        "come_nearer": 0,  # whether to shift the working set by one step for the next warm start
    }
    return [("real", *field) for field in reals.items()] + [
        ("int", *field) for field in integers.items()
    ]
