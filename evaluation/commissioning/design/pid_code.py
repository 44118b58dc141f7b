"""Python and C source for the printed PI and PID, with their gains filled in.

PID libraries differ in their anti-windup and seldom have a set-point weight, and from cold those
two decide the overshoot. So `design` prints the law that it simulated, that of
`agents.control.pid.PidLaw`, for one loop and in the log's units. It starts without a bump, so a
set-point that is there from the first step has the weight 0. Users' channel names appear only in
comments, as printable ASCII that can end neither a line nor a comment.
"""

import math
import textwrap
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from agents.export.c_text import comment, literal

_PYTHON = """\
class Pid:  # before the first step, set u to the input's present value
    def __init__(self, **settings):
        self.__dict__.update(settings, started=False, slope=0.0)

    def step(self, y, r):  # call it every dt, with the reading y and the set-point r
        if not self.started:  # a bumpless start: the input goes on from u
            self.started, self.y, self.r, self.integral = True, y, r, self.u - self.kp * (r - y)
        self.slope += (y - self.y - self.dt * self.slope) / (self.tf + self.dt)
        self.integral -= self.kp * (1 - self.b) * (r - self.r)  # the set-point weight
        more = self.ki * self.dt * (r - y)
        wanted = self.kp * (r - y) + self.integral + more - self.kd * self.slope
        self.y, self.r, self.u = y, r, min(self.high, max(self.low, {wanted}))
        if (wanted - self.u) * more <= 0:  # anti-windup: do not integrate into a limit
            self.integral += more
        return self.u
"""
_C = """\
#include <math.h>
typedef struct {{  /* before the first step, set u to the input's present value */
    double {fields}, integral, slope, y, r;
    int started;
}} Pid;

double pid_step(Pid *c, double y, double r) {{  /* every dt, with the reading and the set-point */
    if (!c->started) {{  /* a bumpless start: the input goes on from u */
        c->started = 1; c->y = y; c->r = r; c->integral = c->u - c->kp * (r - y);
    }}
    c->slope += (y - c->y - c->dt * c->slope) / (c->tf + c->dt);
    c->integral -= c->kp * (1 - c->b) * (r - c->r);  /* the set-point weight */
    double more = c->ki * c->dt * (r - y);
    double wanted = c->kp * (r - y) + c->integral + more - c->kd * c->slope;
    c->y = y; c->r = r; c->u = fmin(c->high, fmax(c->low, {wanted}));
    if ((wanted - c->u) * more <= 0) c->integral += more;  /* anti-windup */
    return c->u;
}}
"""
# With a rate limit, these replace `wanted` where it is clipped.
_RATE_LIMITED = {
    "python": "self.u - self.move, min(wanted, self.u + self.move)",
    "c": "fmax(c->u - c->move, fmin(wanted, c->u + c->move))",
}


class CodedLoop(NamedTuple):
    """One controller object of the printed code.

    Attributes:
        variable: Its identifier.
        input: The name of the input that it sets.
        output: The name of the output that it reads.
        settings: The gains kp, ki, kd and tf, the set-point weight b, the sample time dt, the
            limits low and high, the largest `move` per step, and the starting input u.
    """

    variable: str
    input: str
    output: str
    settings: dict[str, float]


def source_code(loops: list[CodedLoop]) -> dict[str, str]:
    """Return the law and an object for each loop, under the keys "python" and "c"."""
    has_rate = any(math.isfinite(loop.settings["move"]) for loop in loops)
    fields = [name for name in loops[0].settings if has_rate or name != "move"]
    wanted = _RATE_LIMITED if has_rate else dict.fromkeys(_RATE_LIMITED, "wanted")

    def objects(form: str, entry: str, number: Callable[[float], str]) -> str:
        lines = []
        for variable, u, y, settings in loops:
            entries = ", ".join(entry.format(name, number(settings[name])) for name in fields)
            heading, line = form.format(comment(u), comment(y), variable, entries).split("\n")
            lines += [
                heading,
                *textwrap.wrap(line, 96, subsequent_indent="    ", break_on_hyphens=False),
            ]
        return "\n".join(["", *lines, ""])

    return {
        "python": _PYTHON.format(wanted=wanted["python"])
        + objects("# u is {}, and y is {}\n{} = Pid({})", "{}={}", _python_literal),
        "c": _C.format(wanted=wanted["c"], fields=", ".join(fields))
        + objects(
            "/* u is {}, and y is {} */\nPid {} = {{{}}};",
            ".{}={}",
            partial(literal, float32=False),
        ),
    }


def _python_literal(value: float) -> str:
    return repr(float(value)).replace("inf", 'float("inf")')
