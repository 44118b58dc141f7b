/* {{ name }}: a linear model predictive controller. {{ name }}.h describes its interface.
 *
 * The code is the C version of ddpc-gym's Loop and Controller. A step checks the readings,
 * shifts the window of past samples, updates the observer, solves a condensed quadratic program
 * (QP), and runs the alarm. All that the QP depends on is in one vector of centred and scaled
 * signals,
 *
 *     theta = [past inputs, past outputs, set-points, disturbances, 1, observer state].
 *
 * The product values = VALUES theta gives each constrained quantity at the unconstrained
 * optimum. Only if one breaks a limit does the active-set solver DAQP run, to find the
 * correction c:
 *
 *     minimise |c|^2  subject to  lower <= values + CONSTRAINTS c <= upper.
 *
 * A step of the controller lasts STRIDE samples. A channel may have a "curve", the
 * piecewise-linear static nonlinearity of a Hammerstein-Wiener model; theta and the plan then
 * hold its linearised signal. With a gain schedule, each matrix has one block per region.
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
{% for constant, value in constants.items() %}
#define {{ constant }} ((real){{ value }})
{% endfor %}

/* A sample is [u, y, d]: inputs, outputs from index Y, and measured disturbances from index D. */
enum { Y = INPUTS, D = INPUTS + OUTPUTS, CHANNELS = D + DISTURBANCES };

/* The hard limits on the inputs. `shift` is added to the bounds of the joint limits. */
typedef struct {
    real low[INPUTS], high[INPUTS], rate[INPUTS], shift[JOINTS + 1];
} Box;

static real magnitude(real x) { return x < 0 ? -x : x; }
static real clipped(real x, real low, real high) { return x < low ? low : x > high ? high : x; }
static real larger(real a, real b) { return b > a ? b : a; }
static real smaller(real a, real b) { return b < a ? b : a; }
static int is_finite(real x) { return magnitude(x) <= LARGEST; }
static int lesser(int a, int b) { return a < b ? a : b; }

/* Add to a counter, which saturates well within the 16 bits that C guarantees for an int. */
static int counted(int count, int more) { return lesser(count + more, 8000); }

static real scaled(const State *s, int channel, real value) {
    return (value - s->centre[channel]) * PER_SCALE[channel];
}

static real unscaled(const State *s, int channel, real value) {
    return s->centre[channel] + value * SCALE[channel];
}

/* Find by bisection the segment of a channel's curve in which `value` lies. `points` is KNOTS or
 * KNOT_VALUES. */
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

/* Apply a channel's static nonlinearity: from the plant's units to the linearised signal. */
static real straightened(int channel, real value) {
    int at;
    if (!has_curve(channel)) return value;
    at = segment(KNOTS, channel, value);
    return KNOT_VALUES[at] + (value - KNOTS[at]) * SLOPES[at];
}

/* Invert a channel's static nonlinearity: from the linearised signal to the plant's units. */
static real bent(int channel, real value) {
    int at;
    if (!has_curve(channel)) return value;
    at = segment(KNOT_VALUES, channel, value);
    return KNOTS[at] + (value - KNOT_VALUES[at]) / SLOPES[at];
}

/* The block of a table that belongs to a region of the gain schedule. */
#define BLOCK(table, region) (table + (REGIONS > 1 ? (size_t)(region) * (sizeof table / sizeof *table / REGIONS) : 0))

/* Compute out = matrix theta. The matrix is stored by column, and holds only the columns in the
 * ranges [from, to) that `used` lists. Taking them in order lets a compiler use vector
 * instructions, and taking four at a time shortens the chain of dependent additions. */
#define MULTIPLY(matrix, rows, used, theta, out)                                        \
    do {                                                                                \
        const real *m = matrix;                                                         \
        real sums[rows];                                                                \
        memset(sums, 0, sizeof sums);                                                   \
        for (int run = 0; run < (int)(sizeof used / sizeof *used); run += 2) {          \
            const real *t = theta + used[run];                                          \
            const unsigned columns = (unsigned)(used[run + 1] - used[run]);             \
            for (unsigned left = columns % 4; left > 0; left--, t++, m += rows)         \
                for (int row = 0; row < rows; row++) sums[row] += m[row] * t[0];        \
            for (unsigned left = columns / 4; left > 0; left--, t += 4, m += 4 * rows)  \
                for (int row = 0; row < rows; row++)                                    \
                    sums[row] += (m[row] * t[0] + m[rows + row] * t[1]) +               \
                                 (m[2 * rows + row] * t[2] + m[3 * rows + row] * t[3]); \
        }                                                                               \
        memcpy(out, sums, sizeof sums);                                                 \
    } while (0)

/* ---- Previews: set-points, forecasts, limits and prices over the coming samples ---- */

static int is_given(Rows rows) { return rows.values != NULL; }

/* Return one entry of `rows`, holding the last row; or `otherwise` if no rows are given. */
static real at_sample(Rows rows, int channels, int sample, int channel, real otherwise) {
    if (!is_given(rows)) return otherwise;
    return rows.values[lesser(sample, rows.count - 1) * channels + channel];
}

/* Return the mean of `rows` over the samples of one controller step. */
static real mean_ahead(Rows rows, int channels, int step, int channel, real otherwise) {
    real sum = 0;
    if (STRIDE == 1 || !is_given(rows) || step * STRIDE >= rows.count - 1)
        return at_sample(rows, channels, step * STRIDE, channel, otherwise);
    for (int k = step * STRIDE; k < (step + 1) * STRIDE; k++)
        sum += at_sample(rows, channels, k, channel, 0);
    return sum / (real)STRIDE;
}

/* Return the input limits at a sample or a step, as `at` is at_sample or mean_ahead. */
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

{% include "limits.c" %}

{% include "plan.c" %}

{% include "schedule.c" %}

{% include "readings.c" %}

{% include "alarm.c" %}

{% include "blindness.c" %}

{% include "ranges.c" %}

/* ---- The sliding window of past samples, and the observer ---- */

static void push(real *window, int channels, const real *newest) {
    memmove(window, window + channels, sizeof(real) * (size_t)(channels * (PAST - 1)));
    for (int i = 0; i < channels; i++) window[channels * (PAST - 1) + i] = newest[i];
}

/* Add a sample to the running sums of the present step, leaving out lost values. */
static void add_sample(State *s, const real *sample) {
    for (int i = 0; i < CHANNELS; i++) {
        if (!is_finite(sample[i])) continue;
        s->sums[i] += scaled(s, i, sample[i]);
        s->counts[i]++;
    }
    s->phase++;
}

/* Shift the window by one step, the mean of its samples. A lost output is replaced by its
 * one-step prediction, and a lost disturbance by its forecast. Writes the predicted outputs and,
 * if a step has several samples, their mean input into `previous`. Returns OK or BRIDGED. */
static int move_window(State *s, real *previous, real *predicted) {
    real mean[CHANNELS], *theta = s->theta;
    int status = {{ name }}_OK;
    for (int i = 0; i < CHANNELS; i++) {
        const real held = i < D ? 0 : bounded(s, i, theta[D_FUTURE + i - D]);
        mean[i] = s->counts[i] ? s->sums[i] / (real)s->counts[i] : held;
        s->lost[i] = s->counts[i] ? 0 : counted(s->lost[i], 1);
        if (s->lost[i]) status = {{ name }}_BRIDGED;
        if (i < Y && STRIDE > 1) previous[i] = unscaled(s, i, mean[i]);
        if (s->counts[i] && has_curve(i)) mean[i] = scaled(s, i, straightened(i, unscaled(s, i, mean[i])));
    }
    predict(s, mean, predicted);
    for (int i = 0; i < OUTPUTS; i++)
        if (s->lost[Y + i]) mean[Y + i] = bounded(s, Y + i, predicted[i]);
    push(theta, INPUTS, mean);
    push(theta + Y_PAST, OUTPUTS, mean + Y);
    push(theta + D_PAST, DISTURBANCES, mean + D);
    for (int i = 0; i < FUTURE * DISTURBANCES; i++) theta[D_FUTURE + i] = mean[D + i % (DISTURBANCES + !DISTURBANCES)];
    memset(s->sums, 0, sizeof s->sums);
    memset(s->counts, 0, sizeof s->counts);
    s->phase = 0;
    return status;
}

/* Write a preview of the channels from `first` on into theta, starting at index `place`. */
static void look_ahead(State *s, int place, int first, int channels, Rows rows) {
    for (int k = 0; k < FUTURE; k++)
        for (int i = 0; i < channels; i++)
            s->theta[place + k * channels + i] = scaled(s, first + i, straightened(first + i, mean_ahead(rows, channels, k, i, 0)));
}

static int all_finite(const real *values, int count) {
    int finite = 1;
    for (int i = 0; i < count; i++) finite &= is_finite(values[i]);
    return finite;
}

/* Update the observer's state. At the start, or if it is not finite, estimate it from the
 * window. */
static void observe(State *s) {
{% if sizes.STATES %}
    real *state = s->theta + ONE + 1;
    if (s->started && all_finite(state, STATES)) MULTIPLY(BLOCK(UPDATE, s->region), STATES, UPDATE_USED, s->theta, state);
    else MULTIPLY(BLOCK(START, s->region), STATES, START_USED, s->theta, state);
{% else %}
    (void)s;
{% endif %}
}

/* ---- Validation of a step's arguments ---- */

static int are_finite(Rows rows, int channels, int steps) {
    return !is_given(rows) || (rows.count > 0 && all_finite(rows.values, lesser(rows.count, steps * STRIDE) * channels));
}

/* Whether each lower limit is at most its upper one. The task's own stand in for a missing side. */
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
    int usable = y != NULL && (d != NULL || DISTURBANCES == 0) && (is_given(set_point) || !TRACKS);
    usable = usable && are_finite(set_point, OUTPUTS, FUTURE) && are_finite(x->forecast, DISTURBANCES, FUTURE);
    usable = usable && are_finite(x->input_price, INPUTS, STEPS);
    usable = usable && (x->applied == NULL || all_finite(x->applied, INPUTS));
    usable = usable && are_limits(x->input_min, x->input_max, INPUTS, INPUT_MIN, INPUT_MAX);
    usable = usable && are_limits(x->output_min, x->output_max, OUTPUTS, OUTPUT_MIN, OUTPUT_MAX);
    /* Limits can be given only to an output that had one at export: any other has no rows in the
     * QP. An angle also needs its own limits, which say in which turn it stays. */
    for (int i = 0, j = 0; usable && i < OUTPUTS; i++) {
        const int has_row = j < BOUNDED && BOUNDED_OUTPUT[j] == i;
        j += has_row;
        if (has_row && (PERIOD[i] == 0 || MAX_ANGLE_OFFSET[i] < PERIOD[i])) continue;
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

static const Extras NO_EXTRAS = {NULL, {NULL, 0}, {NULL, 0}, {NULL, 0}, {NULL, 0}, {NULL, 0}, {NULL, 0}, {NULL, 0}};

void {{ name }}_init_history(State *s, const real *u, const real *y, const real *d, int rows) {
    real sample[CHANNELS], ignored[CHANNELS];
    memset(s, 0, sizeof *s);
    memcpy(s->centre, CENTRE, sizeof s->centre);
    rows = rows > 1 ? rows : 1;
    if (d == NULL) d = CENTRE + D;
    memcpy(s->last, DATA_CENTRE, sizeof s->last);
    /* The first call completes a controller step, so the history also supplies that step's other
     * STRIDE - 1 samples. */
    for (int back = {{ name }}_HISTORY; back > 0; back--) {
        const int row = rows > back ? rows - back : 0, is_first = back == {{ name }}_HISTORY;
        const real *measured = d == CENTRE + D ? d : d + row * DISTURBANCES;
        memcpy(sample, u + row * INPUTS, sizeof(real) * INPUTS);
        for (int i = Y; i < CHANNELS; i++)
            sample[i] = recalled(s, i, i < D ? y[row * OUTPUTS + i - Y] : measured[i - D], is_first);
        /* A model of increments holds at any output level, so centre on the first reading. */
        for (int i = Y; i < D && is_first && FOLLOWS_LEVEL != 0; i++) s->centre[i] = s->last[i];
        add_sample(s, sample);
        if (s->phase == STRIDE) move_window(s, ignored, ignored + Y);
    }
    for (int i = 0; i < INPUTS; i++) {
        const real last = u[(rows - 1) * INPUTS + i];
        s->sent[i] = s->wanted[i] = is_finite(last) ? last : bent(i, CENTRE[i]);
    }
    s->theta[ONE] = 1;
    if (REGIONS > 1) select_region(s);
    observe(s);
    s->age = s->batch_step = -1;
    for (int i = 0; i < OUTPUTS; i++) s->target[i] = s->set_point[i] = (real)NAN;
    set_bounds(s, &NO_EXTRAS, s->sent);
}

void {{ name }}_init(State *s, const real *u, const real *y, const real *d) {
    {{ name }}_init_history(s, u, y, d, 1);
}

int {{ name }}_step_with(State *s, const real *y, const real *r, const real *d, const Extras *extras, real *u) {
    const Extras *x = extras ? extras : &NO_EXTRAS;
    Rows set_point = x->set_point;
    real sample[CHANNELS], previous[INPUTS], predicted[OUTPUTS];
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
    for (int i = 0; i < INPUTS; i++) {
        const real told = x->applied ? x->applied[i] : s->sent[i];
        const real distance = smaller(magnitude(told - s->sent[i]), magnitude(told - DATA_CENTRE[i]));
        sample[i] = previous[i] = distance < MAX_DISTANCE[i] ? told : s->sent[i];
    }
    for (int i = Y; i < CHANNELS; i++) sample[i] = judged(s, i, i < D ? y[i - Y] : d[i - D], sample);
    for (int i = 0; i < OUTPUTS; i++) s->set_point[i] = at_sample(set_point, OUTPUTS, 0, i, (real)NAN);
    add_sample(s, sample);
    if (s->phase == STRIDE) {
        status = move_window(s, previous, predicted);
        if (is_given(set_point)) look_ahead(s, REFERENCE, Y, OUTPUTS, set_point);
        if (is_given(x->forecast)) look_ahead(s, D_FUTURE, D, DISTURBANCES, x->forecast);
        for (int i = 0; i < OUTPUTS && is_given(set_point); i++)
            if (period_of(Y + i) != 0) aim_angle(s, i, set_point);
        if (RAMPED != 0 && is_given(set_point)) ramp_set_points(s);
        if (REGIONS > 1) select_region(s);
        observe(s);
        s->started = 1;
        status |= plan(s, x, previous);
        watch_sensors(s, predicted);
        watch(s, previous, predicted, status);
        for (int i = 0; i < OUTPUTS; i++)
            if (period_of(Y + i) != 0) take_back_turns(s, i);
    }
    memcpy(s->sent, s->wanted, sizeof s->sent);
    if (STRIDE > 1) {
        box = box_at(x, 0, at_sample);
        limit(s->sent, sample, &box, 1);
    }
    memcpy(u, s->sent, sizeof s->sent);
    return status;
}

int {{ name }}_step(State *s, const real *y, const real *r, const real *d, real *u) {
    return {{ name }}_step_with(s, y, r, d, NULL, u);
}

int {{ name }}_alarm(const State *s, int *channel) {
    if (channel) *channel = s->alarm_channel;
    return s->alarm;
}

int {{ name }}_blind(const State *s, int *channel) {
    if (channel) *channel = s->blind_channel;
    return s->blind;
}

int {{ name }}_out_of_range(const State *s, int *channel) {
    int reason = {{ name }}_IN_RANGE, which = 0;
    /* Backwards, so that the first disturbance, or else the first set-point, is told. */
    for (int i = D - 1; i >= Y; i--)
        if (has_left_range(s, i)) reason = {{ name }}_SET_POINT_OUTSIDE, which = i - Y;
    for (int i = CHANNELS - 1; i >= D; i--)
        if (has_left_range(s, i)) reason = {{ name }}_DISTURBANCE_OUTSIDE, which = i - D;
    if (channel) *channel = which;
    return reason;
}

void {{ name }}_clear_alarm(State *s) { s->alarm = s->alarm_channel = s->blind = s->blind_channel = 0; }
