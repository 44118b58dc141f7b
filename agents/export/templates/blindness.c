/* ---- Sensor faults that make the loop blind ----
 *
 * The C version of ddpc-gym's agents/loop/blindness.py and frozen.py. Heuristic tests find a
 * sensor that is lost for LOST_SENSOR_STEPS steps, has stayed beyond an implausible jump, or is frozen.
 * The last test uses the residuals of the one-step predictor. Signals are scaled.
 */

/* Raise the alarm, and record the first reason why the loop is blind. */
static void note_blindness(State *s, int reason, int channel) {
    sound(s, reason, channel);
    if (s->blind != {{ name }}_NO_ALARM) return;
    s->blind = reason;
    s->blind_channel = channel;
}

/* Estimate the sensor's quantisation step at the present level. */
static real local_resolution(const State *s, int i) {
    if (s->resolution[i] == 0) return ASSUMED_RESOLUTION * MOVE_THRESHOLD[i];
    return smaller(s->last_move[i], s->resolution[i] * SLOPE_RATIO[i]) * PER_SCALE[Y + i];
}

/* Whether a reading that was noisy has stood still for STANDSTILL_STEPS steps. */
static int is_suspect(const State *s, int i) {
    return s->still[i] >= STANDSTILL_STEPS && SETTLED_MOVE * NOISE_STD[i] < s->last_move[i] * PER_SCALE[Y + i]
        && local_resolution(s, i) < NOISE_STD[i];
}

/* Update an output's frozen-sensor test with its prediction error, and return whether it trips.
 *
 * While a reading stands still for n steps, the inputs should have moved it by
 *
 *     -(psi_0 e_n + psi_1 e_(n-1) + ... + psi_(n-1) e_1),
 *
 * with e the prediction errors and psi the predictor's impulse response to one error. The sensor
 * is frozen if that move exceeds a threshold, plus a margin for quantisation.
 */
static int is_frozen(State *s, int i, real error) {
    const real *psi = PSI + i * STANDSTILL_STEPS, resolution = local_resolution(s, i);
    real *moves = s->expected_moves + i * STANDSTILL_STEPS, threshold = MOVE_THRESHOLD[i];
    const int is_first = s->batch_step < 0, has_changed = is_first || s->has_changed[i];
    if (!is_finite(error)) error = 0;
    if (is_first) s->mean_error[i] = s->bias[i] = error;
    else if (has_changed)
        s->bias[i] = FORGETTING_FACTOR * s->mean_error[i] + (1 - FORGETTING_FACTOR) * clipped(error, -resolution, resolution);
    s->mean_error[i] = FORGETTING_FACTOR * s->mean_error[i] + (1 - FORGETTING_FACTOR) * error;
    s->has_changed[i] = 0;
    if (has_changed) return s->still[i] = 0;
    if (!s->still[i]) {
        memset(moves, 0, sizeof(real) * STANDSTILL_STEPS);
        s->error_gain[i] = 0;
    }
    memmove(moves, moves + 1, sizeof(real) * (STANDSTILL_STEPS - 1));
    if (!IS_INTEGRAL[i]) { /* errors fade, and the constant bias of a load is removed */
        moves[STANDSTILL_STEPS - 1] = 0;
        error -= clipped(error, smaller(0, MOVE_MARGIN * s->bias[i]), larger(0, MOVE_MARGIN * s->bias[i]));
    }
    for (int k = 0; k < STANDSTILL_STEPS; k++) moves[k] -= psi[k] * error;
    s->error_gain[i] = larger(s->error_gain[i], magnitude(psi[lesser(s->still[i], STANDSTILL_STEPS - 1)]));
    if (s->lost[Y + i]) return 0; /* a lost step is no evidence */
    s->still[i] = counted(s->still[i], 1);
    if (is_suspect(s, i)) threshold = smaller(threshold, LARGE_ERROR[i]);
    return s->still[i] >= MIN_STANDSTILL[i]
        && magnitude(moves[0]) > threshold + QUANTISATION_MARGIN * resolution * s->error_gain[i];
}

/* Run all sensor tests after a step. A suspect sensor raises only the alarm. */
static void watch_sensors(State *s, const real *predicted) {
    int longest = Y;
    for (int i = Y; i < CHANNELS; i++) longest = s->lost[i] > s->lost[longest] ? i : longest;
    if (s->lost[longest] >= LOST_SENSOR_STEPS) note_blindness(s, {{ name }}_SENSOR_LOST, longest - Y);
    for (int i = Y; i < CHANNELS; i++)
        if (s->implausible[i] >= IMPLAUSIBLE_SAMPLES) note_blindness(s, {{ name }}_SENSOR_IMPLAUSIBLE, i - Y);
    for (int i = 0; i < OUTPUTS; i++)
        if (is_frozen(s, i, s->theta[Y_PAST + (PAST - 1) * OUTPUTS + i] - predicted[i]))
            note_blindness(s, {{ name }}_SENSOR_FROZEN, i);
    for (int i = 0; i < OUTPUTS; i++)
        if (is_suspect(s, i)) sound(s, {{ name }}_SENSOR_FROZEN, i);
}
