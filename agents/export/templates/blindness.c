/* ---- A blind loop: a sensor is lost for long, implausible or frozen. Signals are scaled. ---- */

static void note_blindness(State *s, int reason, int channel) {
    sound(s, reason, channel);
    if (s->blind != {{ name }}_NO_ALARM) return;
    s->blind = reason;
    s->blinded = channel;
}

/* The sensor's step at the present level. */
static real local_resolution(const State *s, int i) {
    if (s->resolution[i] == 0) return ASSUMED_STEP * CLEAR_MOVE[i];
    return smaller(s->last_move[i], s->resolution[i] * SLOPE_RATIO[i]) * PER_SCALE[Y + i];
}

/* A noisy reading has stood still for long. */
static int is_suspect(const State *s, int i) {
    return s->still[i] >= STANDSTILL && SETTLED * NOISY[i] < s->last_move[i] * PER_SCALE[Y + i] && local_resolution(s, i) < NOISY[i];
}

/* While a reading stands still, the prediction errors, weighted by PSI, add up to the move that the
 * inputs should have caused. Returns whether quantisation cannot hide that move. */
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
    if (!IS_INTEGRAL[i]) { /* errors fade, and the constant one of a load does not count */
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
