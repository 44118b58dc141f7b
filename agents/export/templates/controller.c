/* {{ name }}: see {{ name }}.h. This is the step of ddpc-gym's Loop and Controller.
 *
 * theta = [past inputs, past outputs, set-points, disturbances, 1, state] is kept scaled and
 * centred. One product gives each limited quantity at the unconstrained optimum. If one breaks a
 * limit, DAQP finds the least correction c with lower <= values + CONSTRAINTS c <= upper.
 * Where a channel has a curve, theta and the plan hold its straightened signal.
 */
#include "{{ name }}.h"

#include <float.h>
#include <math.h>
#include <string.h>

#include "{{ name }}_daqp.h"

typedef {{ name }}_real real;
typedef {{ name }}_state State;
typedef {{ name }}_rows Rows;
typedef {{ name }}_extras Extras;

#include "{{ name }}_data.h"

{% if real == "float" %}
#define EPSILON FLT_EPSILON
#define LARGEST FLT_MAX
{% else %}
#define EPSILON DBL_EPSILON
#define LARGEST DBL_MAX
{% endif %}
#define NO_LIMIT ((real)1e30)
#define LEEWAY ((real){{ leeway }})
#define JOINT_MARGIN ((real){{ joint_margin }})

/* A sample is [u, y, d]. */
enum { Y = INPUTS, D = INPUTS + OUTPUTS, CHANNELS = D + DISTURBANCES };

/* The limits on an input. `shift` is added to the bounds of the joint limits. */
typedef struct {
    real low[INPUTS], high[INPUTS], rate[INPUTS], shift[JOINTS + 1];
} Box;

static real magnitude(real x) { return x < 0 ? -x : x; }
static real clipped(real x, real low, real high) { return x < low ? low : x > high ? high : x; }
static int is_finite(real x) { return magnitude(x) <= LARGEST; }
static int lesser(int a, int b) { return a < b ? a : b; }

static real scaled(const State *s, int channel, real value) {
    return (value - s->centre[channel]) * PER_SCALE[channel];
}

static real unscaled(const State *s, int channel, real value) {
    return s->centre[channel] + value * SCALE[channel];
}

/* The segment of a channel's curve in which `value` lies; `points` is KNOTS or KNOT_VALUES. */
static int segment(const real *points, int channel, real value) {
    int first = CURVE_START[channel], last = CURVE_START[channel + 1] - 1;
    while (last - first > 1) {
        const int middle = (first + last) / 2;
        if (value < points[middle]) last = middle;
        else first = middle;
    }
    return first;
}

static int has_curve(int channel) { return CURVED != 0 && CURVE_START[channel] < CURVE_START[channel + 1]; }

static real straightened(int channel, real value) {
    int at;
    if (!has_curve(channel)) return value;
    at = segment(KNOTS, channel, value);
    return KNOT_VALUES[at] + (value - KNOTS[at]) * SLOPES[at];
}

static real bent(int channel, real value) {
    int at;
    if (!has_curve(channel)) return value;
    at = segment(KNOT_VALUES, channel, value);
    return KNOTS[at] + (value - KNOT_VALUES[at]) / SLOPES[at];
}

/* out = matrix theta. The matrix holds only the columns in the runs [from, to) of `used`. Going
 * through them in order lets a compiler use vector instructions. */
#define MULTIPLY(matrix, rows, used, theta, out)                                           \
    do {                                                                                   \
        const real *column = matrix;                                                       \
        real sums[rows];                                                                   \
        memset(sums, 0, sizeof sums);                                                      \
        for (int run = 0; run < (int)(sizeof used / sizeof *used); run += 2)               \
            for (int at = used[run]; at < used[run + 1]; at++, column += rows)             \
                for (int row = 0; row < rows; row++) sums[row] += column[row] * theta[at]; \
        memcpy(out, sums, sizeof sums);                                                    \
    } while (0)

/* ---- Rows that look ahead ---- */

static int is_given(Rows rows) { return rows.values != NULL; }

static real at_sample(Rows rows, int channels, int sample, int channel, real otherwise) {
    if (!is_given(rows)) return otherwise;
    return rows.values[lesser(sample, rows.count - 1) * channels + channel];
}

/* The mean over the samples of a step. */
static real at_step(Rows rows, int channels, int step, int channel, real otherwise) {
    real sum = 0;
    if (STRIDE == 1 || !is_given(rows) || step * STRIDE >= rows.count - 1)
        return at_sample(rows, channels, step * STRIDE, channel, otherwise);
    for (int k = step * STRIDE; k < (step + 1) * STRIDE; k++)
        sum += at_sample(rows, channels, k, channel, 0);
    return sum / (real)STRIDE;
}

static Box box_at(const Extras *x, int when, real (*at)(Rows, int, int, int, real)) {
    Box box;
    for (int i = 0; i < INPUTS; i++) {
        box.low[i] = at(x->input_min, INPUTS, when, i, INPUT_MIN[i]);
        box.high[i] = at(x->input_max, INPUTS, when, i, INPUT_MAX[i]);
        box.rate[i] = RATE_MAX[i];
    }
    memset(box.shift, 0, sizeof box.shift);
    return box;
}

/* ---- The nearest input that the actuators can apply ---- */

static real within_rate(real u, real last, real rate) {
    real edge;
    if (magnitude(u - last) < rate) return u;
    /* Short of the rate by what rounding can add. */
    edge = rate - EPSILON * (magnitude(last) + rate);
    edge = edge > 0 ? edge : 0;
    return u > last ? last + edge : last - edge;
}

/* Alternating projections onto the joint limits. Returns whether they all hold. */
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

/* Moves u within the box, the joint limits and, as far as they allow, `samples` times the rate. */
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

/* ---- The bounds of the plan ---- */

static void bound(State *s, int row, real low, real high) {
    s->lower[row] = clipped(low, -NO_LIMIT, NO_LIMIT);
    s->upper[row] = clipped(high, -NO_LIMIT, NO_LIMIT);
}

/* A step's limits on the straightened inputs. Rates and joint limits are exact at the input u. */
static Box plan_box(const Extras *x, int step, const real *u) {
    Box box = box_at(x, step, at_step);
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
        for (int j = 0; j < BOUNDED; j++) {
            const int i = BOUNDED_OUTPUT[j], step = lesser(k, BAND_STEPS - 1);
            const real low = straightened(Y + i, at_step(x->output_min, OUTPUTS, step, i, OUTPUT_MIN[i]));
            const real high = straightened(Y + i, at_step(x->output_max, OUTPUTS, step, i, OUTPUT_MAX[i]));
            bound(s, OUTPUT_ROWS + k * BOUNDED + j, scaled(s, Y + i, low), scaled(s, Y + i, high));
        }
    }
}

/* Widens the rate where the other limits cannot be met without that, along the path that moves as
 * late and as little as they allow. The solver's bounds are free, and serve as scratch. */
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

/* ---- The plan ---- */

/* DAQP, warm-started from the last working set. Writes c, and returns whether it is optimal. */
static int solve(State *s, const real *values, real *c) {
    DAQPSettings settings;
    DAQPWorkspace work;
    real products[ROWS];
    int solved;
    for (int row = 0; row < ROWS; row++) {
        s->dupper[row] = (s->upper[row] - values[row]) * ROW_SCALING[row];
        s->dlower[row] = (s->lower[row] - values[row]) * ROW_SCALING[row];
    }
    memset(&settings, 0, sizeof settings);
{% for setting, value in daqp_tolerances.items() %}
    settings.{{ setting }} = (real){{ value }};
{% endfor %}
    settings.cycle_tol = DAQP_DEFAULT_CYCLE_TOL;
    settings.iter_limit = MOST_ITERATIONS;
    settings.fval_bound = DAQP_INF;
    memset(&work, 0, sizeof work);
    work.settings = &settings;
    work.n = CORRECTIONS;
    work.m = ROWS;
    work.M = (real *)CONSTRAINTS; /* DAQP only reads these two */
    work.scaling = (real *)ROW_SCALING;
    work.dupper = s->dupper;
    work.dlower = s->dlower;
    work.sense = s->sense;
    work.WS = s->working_set;
    work.n_active = s->active;
    work.sing_ind = DAQP_EMPTY_IND;
    work.lam = s->multipliers + s->swapped * (CORRECTIONS + 1);
    work.lam_star = s->multipliers + !s->swapped * (CORRECTIONS + 1);
    work.L = s->L;
    work.D = s->D;
    work.xldl = s->xldl;
    work.zldl = s->zldl;
    work.u = work.x = c;
    work.Mu = products;
    solved = daqp_ldp(&work) > 0 && work.sing_ind == DAQP_EMPTY_IND;
    s->swapped = work.lam != s->multipliers;
    s->active = solved ? work.n_active : 0;
    if (!solved) memset(s->sense, 0, sizeof s->sense); /* no place to start from */
    return solved;
}

static real planned(const State *s, int step, int input) {
    const int at = step * INPUTS + input, row = INPUT_ROWS + at;
    real change = 0;
    for (int j = 0; j < CORRECTIONS && s->corrected; j++)
        change += CONSTRAINTS[row * CORRECTIONS + j] * s->correction[j];
    return bent(input, unscaled(s, input, s->plan[at] + (s->corrected ? change / ROW_SCALING[row] : 0)));
}

/* Makes a plan for theta, and sets the wanted input. */
static int plan(State *s, const Extras *x, const real *previous) {
    const Box box = box_at(x, 0, at_step);
    const int moved = is_given(x->input_min) || is_given(x->input_max) || is_given(x->output_min) || is_given(x->output_max);
    const int yields = RATED != 0 && (moved || is_outside(previous));
    real values[ROWS], c[CORRECTIONS];
    int broken = 0, good = 1;
    if (moved || yields || s->moved || FOLLOWS_INPUT != 0) {
        real nearest[INPUTS];
        memcpy(nearest, previous, sizeof nearest);
        if (FOLLOWS_INPUT != 0) limit(nearest, previous, &box, STRIDE);
        set_bounds(s, x, nearest);
        if (yields) yield_rates(s, x, previous, nearest);
    }
    s->moved = moved || yields;
    MULTIPLY(VALUES, (ROWS - INPUT_ROWS), VALUES_USED, s->theta, values + INPUT_ROWS);
    /* The rows of the rates are differences of those of the inputs. */
    for (int j = 0; j < RATED; j++) {
        const real *u = values + INPUT_ROWS + RATED_INPUT[j];
        values[j] = u[0] - s->theta[(PAST - 1) * INPUTS + RATED_INPUT[j]];
        for (int k = 1; k < STEPS; k++) values[k * RATED + j] = u[k * INPUTS] - u[(k - 1) * INPUTS];
    }
    for (int row = 0; row < ROWS; row++)
        broken |= !(values[row] >= s->lower[row]) | !(values[row] <= s->upper[row]);
    if (broken) {
        for (int row = 0; row < ROWS; row++) good &= magnitude(values[row]) < NO_LIMIT;
        if (good) {
            const int was_warm = s->active > 0;
            good = solve(s, values, c) || (was_warm && solve(s, values, c));
        }
    }
    if (good) {
        memcpy(s->plan, values + INPUT_ROWS, sizeof s->plan);
        if (broken) memcpy(s->correction, c, sizeof c);
        s->corrected = broken;
        s->age = 0;
    } else if (s->age >= 0) {
        s->age = lesser(s->age + 1, FUTURE - 1);
    }
    for (int i = 0; i < INPUTS; i++) {
        const real u = s->age < 0 ? previous[i] : planned(s, s->age, i);
        s->wanted[i] = is_finite(u) ? u : previous[i];
    }
    limit(s->wanted, previous, &box, STRIDE);
    return good ? {{ name }}_OK : {{ name }}_FALLBACK;
}

/* ---- The window ---- */

static void push(real *window, int channels, const real *newest) {
    memmove(window, window + channels, sizeof(real) * (size_t)(channels * (PAST - 1)));
    for (int i = 0; i < channels; i++) window[channels * (PAST - 1) + i] = newest[i];
}

static void add_sample(State *s, const real *u, const real *y, const real *d) {
    for (int i = 0; i < CHANNELS; i++) {
        const real value = i < Y ? u[i] : i < D ? y[i - Y] : d[i - D];
        if (!is_finite(value)) continue;
        s->sums[i] += scaled(s, i, value);
        s->counts[i]++;
    }
    s->phase++;
}

/* Moves the window on by the mean of a step's samples. Writes the mean input. */
static int end_step(State *s, real *previous) {
    real mean[CHANNELS], *theta = s->theta;
    int status = {{ name }}_OK, lost = 0;
    for (int i = 0; i < CHANNELS; i++) {
        const real held = i < Y ? 0 : i < D ? theta[Y_PAST + (PAST - 1) * OUTPUTS + i - Y] : theta[D_FUTURE + i - D];
        mean[i] = s->counts[i] ? s->sums[i] / (real)s->counts[i] : held;
        lost |= !s->counts[i];
        if (i < Y && STRIDE > 1) previous[i] = unscaled(s, i, mean[i]);
        if (s->counts[i] && has_curve(i)) mean[i] = scaled(s, i, straightened(i, unscaled(s, i, mean[i])));
    }
    if (lost && s->started) {
        real predicted[OUTPUTS];
        /* The predictor takes this step's inputs and disturbances after theta. */
        for (int i = 0; i < INPUTS + DISTURBANCES; i++) theta[THETA + i] = mean[i < Y ? i : i + OUTPUTS];
        MULTIPLY(PREDICTOR, OUTPUTS, PREDICTOR_USED, theta, predicted);
        for (int i = 0; i < OUTPUTS; i++)
            if (!s->counts[Y + i] && is_finite(predicted[i])) mean[Y + i] = clipped(predicted[i], -NO_LIMIT, NO_LIMIT);
    }
    if (lost) status = {{ name }}_BRIDGED;
    push(theta, INPUTS, mean);
    push(theta + Y_PAST, OUTPUTS, mean + Y);
    push(theta + D_PAST, DISTURBANCES, mean + D);
    for (int i = 0; i < FUTURE * DISTURBANCES; i++) theta[D_FUTURE + i] = mean[D + i % (DISTURBANCES + !DISTURBANCES)];
    memset(s->sums, 0, sizeof s->sums);
    memset(s->counts, 0, sizeof s->counts);
    s->phase = 0;
    return status;
}

static void look_ahead(State *s, int place, int first, int channels, Rows rows) {
    for (int k = 0; k < FUTURE; k++)
        for (int i = 0; i < channels; i++)
            s->theta[place + k * channels + i] = scaled(s, first + i, straightened(first + i, at_step(rows, channels, k, i, 0)));
}

/* ---- Arguments ---- */

static int all_finite(const real *values, int count) {
    int finite = 1;
    for (int i = 0; i < count; i++) finite &= is_finite(values[i]);
    return finite;
}

static int is_sample(const real *values, int count) {
    if (values == NULL) return count == 0;
    for (int i = 0; i < count; i++)
        if (magnitude(values[i]) > LARGEST) return 0;
    return 1;
}

static int are_rows(Rows rows, int channels) {
    return !is_given(rows) || (rows.count > 0 && all_finite(rows.values, lesser(rows.count, FUTURE * STRIDE) * channels));
}

static int are_limits(Rows lows, Rows highs, int channels, const real *own_low, const real *own_high) {
    const int count = lows.count > highs.count ? lows.count : highs.count;
    if (!is_given(lows) && !is_given(highs)) return 1;
    if ((is_given(lows) && lows.count < 1) || (is_given(highs) && highs.count < 1)) return 0;
    for (int k = 0; k < lesser(count, STEPS * STRIDE); k++) {
        for (int i = 0; i < channels; i++) {
            const real low = at_sample(lows, channels, k, i, own_low[i]);
            const real high = at_sample(highs, channels, k, i, own_high[i]);
            if (!(low <= high && low <= LARGEST && high >= -LARGEST)) return 0;
        }
    }
    return 1;
}

static int is_usable(const real *y, const real *d, Rows set_point, const Extras *x) {
    int usable = is_sample(y, OUTPUTS) && is_sample(d, DISTURBANCES) && (is_given(set_point) || !TRACKS);
    usable = usable && are_rows(set_point, OUTPUTS) && are_rows(x->forecast, DISTURBANCES);
    usable = usable && (x->applied == NULL || all_finite(x->applied, INPUTS));
    usable = usable && are_limits(x->input_min, x->input_max, INPUTS, INPUT_MIN, INPUT_MAX);
    usable = usable && are_limits(x->output_min, x->output_max, OUTPUTS, OUTPUT_MIN, OUTPUT_MAX);
    /* An output without rows in the plan could not follow its limits. */
    for (int i = 0, j = 0; usable && i < OUTPUTS; i++) {
        if (j < BOUNDED && BOUNDED_OUTPUT[j] == i) {
            j++;
            continue;
        }
        for (int k = 0; k < lesser(x->output_min.count + x->output_max.count, STEPS * STRIDE); k++)
            usable &= at_sample(x->output_min, OUTPUTS, k, i, -NO_LIMIT) <= -NO_LIMIT &&
                      at_sample(x->output_max, OUTPUTS, k, i, NO_LIMIT) >= NO_LIMIT;
    }
    for (int k = 0; JOINTS > 0 && usable && k < lesser(x->input_min.count + x->input_max.count, STEPS * STRIDE); k++) {
        const Box box = box_at(x, k, at_sample);
        real u[INPUTS];
        for (int i = 0; i < INPUTS; i++) u[i] = clipped(0, box.low[i], box.high[i]);
        usable = project(u, &box);
    }
    return usable;
}

/* ---- The interface ---- */

static const Extras NO_EXTRAS = {NULL, {NULL, 0}, {NULL, 0}, {NULL, 0}, {NULL, 0}, {NULL, 0}, {NULL, 0}};

void {{ name }}_init_history(State *s, const real *u, const real *y, const real *d, int rows) {
    real ignored[INPUTS];
    memset(s, 0, sizeof *s);
    memcpy(s->centre, CENTRE, sizeof s->centre);
    rows = rows > 1 ? rows : 1;
    if (d == NULL) d = CENTRE + D;
    /* Increments are the same at any level of the outputs, so the first one is as good as any. */
    for (int i = 0; i < OUTPUTS && FOLLOWS_LEVEL != 0; i++)
        if (is_finite(y[i])) s->centre[Y + i] = straightened(Y + i, y[i]);
    /* The first call ends a step, so the history also holds all but one sample of that. */
    for (int back = {{ name }}_HISTORY; back > 0; back--) {
        const int row = rows > back ? rows - back : 0;
        add_sample(s, u + row * INPUTS, y + row * OUTPUTS, d == CENTRE + D ? d : d + row * DISTURBANCES);
        if (s->phase == STRIDE) end_step(s, ignored);
    }
    for (int i = 0; i < INPUTS; i++) {
        const real last = u[(rows - 1) * INPUTS + i];
        s->sent[i] = s->wanted[i] = is_finite(last) ? last : bent(i, CENTRE[i]);
    }
    s->theta[ONE] = 1;
    s->age = -1;
    set_bounds(s, &NO_EXTRAS, s->sent);
}

void {{ name }}_init(State *s, const real *u, const real *y, const real *d) {
    {{ name }}_init_history(s, u, y, d, 1);
}

int {{ name }}_step_with(State *s, const real *y, const real *r, const real *d, const Extras *extras, real *u) {
    const Extras *x = extras ? extras : &NO_EXTRAS;
    Rows set_point = x->set_point;
    real last[INPUTS], previous[INPUTS];
    int status = {{ name }}_OK;
    Box box;
    if (!is_given(set_point)) {
        set_point.values = r;
        set_point.count = 1;
    }
    if (!is_usable(y, d, set_point, x)) {
        box = box_at(&NO_EXTRAS, 0, at_sample);
        memcpy(u, s->sent, sizeof s->sent);
        limit(u, s->sent, &box, 1);
        return {{ name }}_REFUSED;
    }
    memcpy(last, x->applied ? x->applied : s->sent, sizeof last);
    memcpy(previous, last, sizeof last);
    add_sample(s, last, y, d);
    if (s->phase == STRIDE) {
        status = end_step(s, previous);
        if (is_given(set_point)) look_ahead(s, REFERENCE, Y, OUTPUTS, set_point);
        if (is_given(x->forecast)) look_ahead(s, D_FUTURE, D, DISTURBANCES, x->forecast);
{% if sizes.STATES %}
        if (s->started) MULTIPLY(UPDATE, STATES, UPDATE_USED, s->theta, s->theta + ONE + 1);
        else MULTIPLY(START, STATES, START_USED, s->theta, s->theta + ONE + 1);
{% endif %}
        s->started = 1;
        status |= plan(s, x, previous);
    }
    memcpy(s->sent, s->wanted, sizeof s->sent);
    if (STRIDE > 1) {
        box = box_at(x, 0, at_sample);
        limit(s->sent, last, &box, 1);
    }
    memcpy(u, s->sent, sizeof s->sent);
    return status;
}

int {{ name }}_step(State *s, const real *y, const real *r, const real *d, real *u) {
    return {{ name }}_step_with(s, y, r, d, NULL, u);
}
