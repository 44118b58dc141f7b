/* ---- Saturation: the nearest input that the actuators can apply ----
 *
 * The hard limits are a box on the inputs u, a limit on their rate, and joint limits a u <= b on
 * several at once. The functions here enforce them in floating point, whatever the solver's
 * tolerance. Where the limits conflict, the rate limit yields.
 */

/* Clip u to within `rate` of the last input. */
static real within_rate(real u, real last, real rate) {
    real edge;
    if (magnitude(u - last) < rate) return u;
    /* Stop short of the rate limit by as much as rounding can add. */
    edge = rate - EPSILON * (magnitude(last) + rate);
    edge = edge > 0 ? edge : 0;
    return u > last ? last + edge : last - edge;
}

/* Move u onto the joint limits by alternating projections, within the box. Returns whether they
 * all hold. */
static int project(real *u, const Box *box) {
    real worst = 0;
    for (int pass = 0; pass < JOINT_PASSES && (pass == 0 || worst > 0); pass++) {
        worst = 0;
        for (int limit = 0; limit < JOINTS; limit++) {
            const real *a = JOINT + limit * (INPUTS + 1);
            real free[INPUTS], excess = 0, size = magnitude(a[INPUTS]), norm = 0;
            for (int i = 0; i < INPUTS; i++) {
                excess += a[i] * u[i];
                size += magnitude(a[i] * u[i]);
                free[i] = (a[i] > 0 ? u[i] > box->low[i] : u[i] < box->high[i]) ? a[i] : 0;
                norm += free[i] * free[i];
            }
            excess -= a[INPUTS] + box->shift[limit];
            if (excess <= -INPUTS * EPSILON * size) continue;
            excess += JOINT_MARGIN * size;
            if (excess / size > worst) worst = excess / size;
            for (int i = 0; i < INPUTS && norm > 0; i++)
                u[i] = clipped(u[i] - excess / norm * free[i], box->low[i], box->high[i]);
        }
    }
    return worst < (real){{ joint_slack }};
}

/* Move u within the box and the joint limits and, as far as those allow, within `samples` times
 * the rate limit of `last`. Returns whether the box and the joint limits hold. */
static int limit(real *u, const real *last, const Box *box, int samples) {
    real start[INPUTS];
    Box near = *box;
    for (int i = 0; i < INPUTS; i++) {
        const real rate = box->rate[i] * (real)samples;
        u[i] = start[i] = clipped(within_rate(u[i], last[i], rate), box->low[i], box->high[i]);
        near.low[i] = clipped(within_rate(-LARGEST, last[i], rate), box->low[i], box->high[i]);
        near.high[i] = clipped(within_rate(LARGEST, last[i], rate), box->low[i], box->high[i]);
    }
    if (JOINTS == 0 || project(u, &near)) return 1;
    memcpy(u, start, sizeof start);
    if (project(u, box)) return 1;
    for (int i = 0; i < INPUTS; i++) u[i] = clipped(0, box->low[i], box->high[i]);
    return project(u, box);
}

/* ---- The lower and upper bounds of the quadratic program's constraints ---- */

static void bound(State *s, int row, real low, real high) {
    s->lower[row] = clipped(low, -NO_LIMIT, NO_LIMIT);
    s->upper[row] = clipped(high, -NO_LIMIT, NO_LIMIT);
}

/* Return one step's limits on the linearised inputs. A static nonlinearity makes the rate and
 * joint limits nonlinear, so those are approximated around the input u, where they are exact. */
static Box plan_box(const Extras *x, int step, const real *u) {
    Box box = box_at(x, step, mean_ahead);
    for (int i = 0; i < INPUTS; i++) {
        const real reach = box.rate[i] * (real)STRIDE;
        if (!has_curve(i)) continue;
        box.low[i] = straightened(i, box.low[i]);
        box.high[i] = straightened(i, box.high[i]);
        box.rate[i] = (straightened(i, u[i] + reach) - straightened(i, u[i] - reach)) / (real)(2 * STRIDE);
        for (int j = 0; j < JOINTS; j++) box.shift[j] += JOINT[j * (INPUTS + 1) + i] * (straightened(i, u[i]) - u[i]);
    }
    return box;
}

/* Set the scaled bounds of all rows: rates, inputs, joint limits and outputs over the horizon. */
static void set_bounds(State *s, const Extras *x, const real *u) {
    for (int k = 0; k < STEPS; k++) {
        const Box box = plan_box(x, k, u);
        for (int j = 0; j < RATED; j++) {
            const real rate = box.rate[RATED_INPUT[j]] * (real)STRIDE * PER_SCALE[RATED_INPUT[j]];
            bound(s, k * RATED + j, -rate, rate);
        }
        for (int i = 0; i < INPUTS; i++)
            bound(s, INPUT_ROWS + k * INPUTS + i, scaled(s, i, box.low[i]), scaled(s, i, box.high[i]));
        for (int j = 0; j < JOINTS; j++)
            bound(s, JOINT_ROWS + k * JOINTS + j, -NO_LIMIT, JOINT_MAX[j] + box.shift[j] / JOINT_SCALE[j]);
    }
    for (int k = 0; k < STEPS + STRETCHES; k++) {
        for (int j = 0; j < BOUNDED; j++) {
            const int i = BOUNDED_OUTPUT[j], step = lesser(k, BAND_STEPS - 1);
            const real low = straightened(Y + i, mean_ahead(x->output_min, OUTPUTS, step, i, OUTPUT_MIN[i]));
            const real high = straightened(Y + i, mean_ahead(x->output_max, OUTPUTS, step, i, OUTPUT_MAX[i]));
            bound(s, OUTPUT_ROWS + k * BOUNDED + j, scaled(s, Y + i, low), scaled(s, Y + i, high));
        }
    }
}

/* Relax the rate limits where the other limits cannot be met otherwise, along the input path
 * that moves as late and as little as they allow. The solver's bounds are not in use yet, and
 * serve as scratch memory. */
static void yield_rates(State *s, const Extras *x, const real *previous, const real *u) {
    real *low = s->dlower, *high = s->dupper, here[INPUTS], next[INPUTS];
    for (int k = STEPS - 1; k >= 0; k--) {
        const Box box = plan_box(x, k, u);
        for (int i = 0, at = k * INPUTS; i < INPUTS; i++, at++) {
            const real rate = box.rate[i] * (real)STRIDE;
            low[at] = k == STEPS - 1 ? box.low[i] : clipped(low[at + INPUTS] - rate, box.low[i], box.high[i]);
            high[at] = k == STEPS - 1 ? box.high[i] : clipped(high[at + INPUTS] + rate, box.low[i], box.high[i]);
        }
    }
    for (int i = 0; i < INPUTS; i++) here[i] = straightened(i, previous[i]);
    for (int k = 0; k < STEPS; k++) {
        const Box box = plan_box(x, k, u);
        for (int i = 0; i < INPUTS; i++) next[i] = clipped(here[i], low[k * INPUTS + i], high[k * INPUTS + i]);
        limit(next, here, &box, STRIDE);
        for (int j = 0; j < RATED; j++) {
            const int i = RATED_INPUT[j], row = k * RATED + j;
            const real move = magnitude(next[i] - here[i]) * PER_SCALE[i] * (1 + LEEWAY);
            if (move > s->upper[row]) bound(s, row, -move, move);
        }
        memcpy(here, next, sizeof here);
    }
}

/* Whether an input breaks the task's own box or joint limits. */
static int is_outside(const real *u) {
    int outside = 0;
    for (int i = 0; i < INPUTS; i++) outside |= u[i] < INPUT_MIN[i] || u[i] > INPUT_MAX[i];
    for (int j = 0; j < JOINTS; j++) {
        real sum = 0;
        for (int i = 0; i < INPUTS; i++) sum += JOINT[j * (INPUTS + 1) + i] * u[i];
        outside |= sum > JOINT[j * (INPUTS + 1) + INPUTS];
    }
    return outside;
}
