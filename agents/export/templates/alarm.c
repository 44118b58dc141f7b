/* ---- The alarm: heuristic monitoring of closed-loop performance ----
 *
 * The C version of ddpc-gym's agents/loop/alarm.py and symptoms.py. Each step adds to a few
 * running statistics of the scaled signals, and every BATCH_STEPS steps the rules of judge_batch look
 * for a failed solver, an oscillation, an input that chatters between its limits, saturation,
 * plant-model mismatch and a lasting error. The error is the output minus its target: the
 * set-point, clipped to the output's limits. The alarm changes no input.
 */

/* Raise the alarm, unless it is on already: it keeps its first reason. */
static void sound(State *s, int reason, int channel) {
    if (s->alarm != {{ name }}_NO_ALARM) return;
    s->alarm = reason;
    s->alarm_channel = channel;
}

static real newest_input(const State *s, int i) { return s->theta[(PAST - 1) * INPUTS + i]; }

static void forget_swings(State *s, int i) {
    s->reversals[i] = 0;
    s->height[i] = 0;
}

/* Record a reversal of the error, which ends a swing from one extreme to the next. The count of
 * reversals restarts if the swings decay, or differ too much in duration. */
static void turn(State *s, int i, real error, real target) {
    const real height = magnitude(s->extreme[i] - s->last_extreme[i]);
    const int age = s->swing_age[i], before = s->swing_duration[i];
    const int is_regular = before <= MAX_DURATION_RATIO * age && age <= MAX_DURATION_RATIO * before;
    if (!(s->reversals[i] && is_regular && height >= DECAY_RATIO * s->height[i])) {
        forget_swings(s, i);
        s->swinging[i] = 0;
    }
    s->batch_reversals[i] += height > SWING[i];
    s->reversals[i] = counted(s->reversals[i], height > SWING[i]);
    s->height[i] = larger(s->height[i], height);
    s->swinging[i] = counted(s->swinging[i], age);
    s->direction[i] = -s->direction[i];
    s->last_extreme[i] = s->extreme[i];
    s->extreme[i] = error;
    s->target[i] = target;
    s->swing_duration[i] = age;
    s->swing_age[i] = 0;
}

/* Find the error's extremes by peak detection with a hysteresis of SWING. A clear move of the
 * target restarts the count. */
static void follow_swing(State *s, int i, real error, real target) {
    s->swing_age[i] = counted(s->swing_age[i], 1);
    if (target != s->target[i] && !(2 * magnitude(target - s->target[i]) <= SWING[i] + s->height[i])) {
        forget_swings(s, i);
        s->target[i] = target;
        s->last_extreme[i] = s->extreme[i] = error;
        s->direction[i] = 1;
    }
    if ((error - s->extreme[i]) * (real)s->direction[i] > 0) s->extreme[i] = error;
    else if (magnitude(error - s->extreme[i]) > SWING[i]) turn(s, i, error, target);
}

/* Add one step to an output's statistics of the batch: its range, its errors, and the number of
 * large prediction errors. */
static void follow_output(State *s, int i, real low, real high, real predicted) {
    const real y = s->theta[Y_PAST + (PAST - 1) * OUTPUTS + i];
    const real target = clipped(TRACKED[i] ? s->theta[REFERENCE + i] : y, low, high);
    if (s->batch_step == 0) {
        s->lowest[i] = s->highest[i] = y;
        s->error_sum[i] = s->largest_error[i] = 0;
        s->large_errors[i] = s->batch_reversals[i] = 0;
    }
    s->lowest[i] = smaller(s->lowest[i], y);
    s->highest[i] = larger(s->highest[i], y);
    s->error_sum[i] += y - target;
    s->largest_error[i] = larger(s->largest_error[i], magnitude(y - target));
    s->large_errors[i] += magnitude(y - predicted) > LARGE_ERROR[i];
    follow_swing(s, i, y - target, TRACKED[i] ? target : 0);
}

/* Count an input's steps at a limit, and its crossings between opposite limits or rate limits. */
static void follow_input(State *s, int i, real u) {
    const real level = newest_input(s, i), move = u - s->input_before[i];
    int side = (level >= s->upper[INPUT_ROWS + i] - LIMIT_TOLERANCE) - (level <= s->lower[INPUT_ROWS + i] + LIMIT_TOLERANCE);
    if (s->batch_step == 0) s->at_limit[i] = s->new_crossings[i] = 0;
    s->at_limit[i] += side;
    if (magnitude(move) >= RATE_MAX[i] * (real)STRIDE * (1 - LIMIT_TOLERANCE)) side += move > 0 ? 1 : -1;
    s->new_crossings[i] += side * s->limit_side[i] < 0;
    if (side) s->limit_side[i] = side;
}

/* Count the consecutive batches in which a large mean error keeps its sign and hardly shrinks. */
static void follow_stall(State *s, int i, int is_saturated) {
    const real error = is_saturated || CAN_TRACK_ALL ? s->error_sum[i] / (real)BATCH_STEPS : 0, small = SWING[i] / 2;
    const int goes_on = s->stalled[i] && error * s->worst[i] > 0 && magnitude(s->worst[i]) - magnitude(error) < small;
    if (!goes_on || magnitude(error) > magnitude(s->worst[i])) s->worst[i] = error;
    s->stalled[i] = magnitude(error) > (is_saturated ? small : OFFSET[i]) ? counted(goes_on * s->stalled[i], 1) : 0;
}

/* Count the consecutive batches in which an output is off its target and mostly mispredicted. */
static void follow_mismatch(State *s, int i, int is_saturated) {
    const int is_off = s->largest_error[i] > SWING[i] / 2 && s->highest[i] > s->lowest[i];
    const int is_poor = 2 * s->large_errors[i] > BATCH_STEPS && is_off && !is_saturated;
    s->mismatched[i] = is_poor ? counted(s->mismatched[i], 1) : 0;
    s->mismatch_reversals[i] = is_poor ? counted(s->mismatch_reversals[i], s->batch_reversals[i]) : 0;
}

/* Apply the rules to a complete batch. Causes are tested before their effects, since the first
 * reason stays. */
static void judge_batch(State *s) {
    int saturated = -1, stalled = -1, is_steady = TRACKS;
    if (s->has_failed) sound(s, {{ name }}_SOLVER_FAILED, 0);
    s->has_failed = 0;
    for (int i = INPUTS - 1; i >= 0; i--)
        if (s->at_limit[i] == BATCH_STEPS || s->at_limit[i] == -BATCH_STEPS) saturated = i;
    for (int i = 0; i < OUTPUTS; i++) {
        follow_stall(s, i, saturated >= 0);
        if (s->stalled[i] >= PATIENCE && stalled < 0) stalled = i;
        if (s->swing_age[i] > MAX_DURATION_RATIO * s->swing_duration[i]) forget_swings(s, i);
        follow_mismatch(s, i, saturated >= 0);
        is_steady &= s->theta[REFERENCE + i] == s->set_point_before[i];
    }
    for (int i = 0; i < OUTPUTS; i++)
        if (s->reversals[i] >= MIN_REVERSALS && s->swinging[i] >= RINGING_STEPS) sound(s, {{ name }}_SWINGING, i);
    for (int i = 0; i < OUTPUTS; i++)
        if (2 * s->mismatched[i] >= TRANSIENT_BATCHES && 2 * s->mismatch_reversals[i] >= MIN_REVERSALS)
            sound(s, {{ name }}_SWINGING, i);
    for (int i = 0; i < INPUTS; i++) {
        s->since_crossing[i] = counted(s->since_crossing[i], 1);
        if (!is_steady || s->since_crossing[i] >= TRANSIENT_BATCHES) s->crossings[i] = 0;
        s->crossings[i] = counted(s->crossings[i], s->new_crossings[i]);
        if (s->new_crossings[i]) s->since_crossing[i] = 0;
        if (s->crossings[i] >= MIN_CROSSINGS) sound(s, {{ name }}_LIMIT_TO_LIMIT, i);
    }
    if (stalled >= 0 && saturated >= 0) sound(s, {{ name }}_SATURATED, saturated);
    for (int i = 0; i < OUTPUTS; i++) {
        const int lasts = s->mismatched[i] >= RINGING_STEPS / BATCH_STEPS && 2 * s->mismatch_reversals[i] < MIN_REVERSALS;
        if (lasts || (s->mismatched[i] && s->stalled[i] >= PATIENCE)) sound(s, {{ name }}_POOR_PREDICTIONS, i);
    }
    if (stalled >= 0) sound(s, {{ name }}_LASTING_ERROR, stalled);
}

/* Update the alarm after a step's plan. `u` is the step's mean input. The very first step only
 * gives the starting values of the first batch. */
static void watch(State *s, const real *u, const real *predicted, int status) {
    s->has_failed |= status & {{ name }}_FALLBACK;
    if (s->batch_step >= 0) {
        for (int i = 0; i < INPUTS; i++) follow_input(s, i, u[i]);
        for (int i = 0, j = 0; i < OUTPUTS; i++) {
            const int row = j < BOUNDED && BOUNDED_OUTPUT[j] == i ? OUTPUT_ROWS + j++ : 0;
            follow_output(s, i, row ? s->lower[row] : -NO_LIMIT, row ? s->upper[row] : NO_LIMIT, predicted[i]);
        }
    }
    memcpy(s->input_before, u, sizeof s->input_before);
    if (++s->batch_step == BATCH_STEPS) judge_batch(s);
    s->batch_step %= BATCH_STEPS;
    if (s->batch_step == 0) memcpy(s->set_point_before, s->theta + REFERENCE, sizeof s->set_point_before);
}
