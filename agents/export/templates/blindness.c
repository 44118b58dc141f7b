/* ---- Sensor faults that make the loop blind ----
 *
 * The C version of ddpc-gym's agents/loop/blindness.py and frozen.py. Heuristic tests find a
 * sensor that is lost for LONG_LOST steps, has stayed beyond an implausible jump, or is frozen.
 * The last test uses the residuals of the one-step predictor. Signals are scaled.
 */

/* Raise the alarm, and record the first reason why the loop is blind. */
static void note_blindness(State *s, int reason, int channel) {
    sound(s, reason, channel);
    if (s->blind != {{ name }}_NO_ALARM) return;
    s->blind = reason;
    s->blinded = channel;
}

/* Estimate the sensor's quantisation step at the present level. */
static real local_resolution(const State *s, int i) {
    if (s->resolution[i] == 0) return ASSUMED_STEP * CLEAR_MOVE[i];
    return smaller(s->last_move[i], s->resolution[i] * SLOPE_RATIO[i]) * PER_SCALE[Y + i];
}

/* Whether a reading that was noisy has stood still for STANDSTILL steps. */
static int is_suspect(const State *s, int i) {
    return s->still[i] >= STANDSTILL && SETTLED * NOISY[i] < s->last_move[i] * PER_SCALE[Y + i] && local_resolution(s, i) < NOISY[i];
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
    const real *psi = PSI + i * STANDSTILL, resolution = local_resolution(s, i);
    real *moves = s->expected_moves + i * STANDSTILL, threshold = CLEAR_MOVE[i];
    const int is_first = s->watched < 0, has_changed = is_first || s->has_changed[i];
    if (!is_finite(error)) error = 0;
    if (is_first) s->mean_error[i] = s->bias[i] = error;
    else if (has_changed) s->bias[i] = FADING * s->mean_error[i] + (1 - FADING) * clipped(error, -resolution, resolution);
    s->mean_error[i] = FADING * s->mean_error[i] + (1 - FADING) * error;
    s->has_changed[i] = 0;
    if (has_changed) return s->still[i] = 0;
    if (!s->still[i]) {
        memset(moves, 0, sizeof(real) * STANDSTILL);
        s->error_gain[i] = 0;
    }
    memmove(moves, moves + 1, sizeof(real) * (STANDSTILL - 1));
    if (!IS_INTEGRAL[i]) { /* errors fade, and the constant bias of a load is removed */
        moves[STANDSTILL - 1] = 0;
        error -= clipped(error, smaller(0, MOVE_LEEWAY * s->bias[i]), larger(0, MOVE_LEEWAY * s->bias[i]));
    }
    for (int k = 0; k < STANDSTILL; k++) moves[k] -= psi[k] * error;
    s->error_gain[i] = larger(s->error_gain[i], magnitude(psi[lesser(s->still[i], STANDSTILL - 1)]));
    if (s->lost[Y + i]) return 0; /* a lost step is no evidence */
    s->still[i] = counted(s->still[i], 1);
    if (is_suspect(s, i)) threshold = smaller(threshold, SURPRISE[i]);
    return s->still[i] >= LEAST_STILL[i] && magnitude(moves[0]) > threshold + SENSOR_STEPS * resolution * s->error_gain[i];
}

/* Run all sensor tests after a step. A suspect sensor raises only the alarm. */
static void watch_sensors(State *s, const real *predicted) {
    int longest = Y;
    for (int i = Y; i < CHANNELS; i++) longest = s->lost[i] > s->lost[longest] ? i : longest;
    if (s->lost[longest] >= LONG_LOST) note_blindness(s, {{ name }}_SENSOR_LOST, longest - Y);
    for (int i = Y; i < CHANNELS; i++)
        if (s->implausible[i] >= IMPLAUSIBLE_SAMPLES) note_blindness(s, {{ name }}_SENSOR_IMPLAUSIBLE, i - Y);
    for (int i = 0; i < OUTPUTS; i++)
        if (is_frozen(s, i, s->theta[Y_PAST + (PAST - 1) * OUTPUTS + i] - predicted[i])) note_blindness(s, {{ name }}_SENSOR_FROZEN, i);
    for (int i = 0; i < OUTPUTS; i++)
        if (is_suspect(s, i)) sound(s, {{ name }}_SENSOR_FROZEN, i);
}
