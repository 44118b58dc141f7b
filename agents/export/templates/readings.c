/* ---- Outlier rejection and angle unwrapping ----
 *
 * The C version of ddpc-gym's agents/loop/readings.py and angles.py. A heuristic rate-of-change
 * check guards each output and measured disturbance. It works on a reading's level: unwrapped if
 * it is an angle, and linearised if it has a static nonlinearity. With y' the last accepted
 * level, a new level y is accepted if
 *
 *     |y - y'| <= JUMP + MOVE_MARGIN (|recent move| + |prediction - y'|),
 *
 * or if the previous one was rejected on the same side, so that the jump has lasted. A level
 * further than MAX_DISTANCE from both y' and the data's centre, DATA_CENTRE, is never accepted.
 */

static real period_of(int channel) { return ANGLES != 0 && channel < D ? PERIOD[channel - Y] : 0; }
static int is_angle(real value, real period) { return magnitude(value) < MAX_TURNS * period; }

/* Return the equivalent of `angle` that lies within half a period of `level`. */
static real nearest_turn(real angle, real level, real period) {
    const real turns = (angle - level) / period + (real)0.5;
    long whole = (long)turns;
    whole -= (real)whole > turns;
    return angle - period * (real)whole;
}

static real unwrapped(const State *s, int channel, real reading) {
    const real period = period_of(channel);
    if (period == 0) return reading;
    return is_angle(reading, period) ? nearest_turn(reading, s->last[channel], period) : (real)NAN;
}

/* Clip a prediction to within MAX_DISTANCE of the last level, since an unstable model would overflow
 * in a long outage. The argument and the result are scaled. */
static real bounded(const State *s, int channel, real prediction) {
    const real last = scaled(s, channel, s->last[channel]), far = MAX_DISTANCE[channel] * PER_SCALE[channel];
    return prediction == prediction ? clipped(prediction, last - far, last + far) : last;
}

/* Predict the scaled outputs one step after theta, for a sample's scaled inputs and
 * disturbances. */
static void predict(State *s, const real *sample, real *outputs) {
    for (int i = 0; i < INPUTS + DISTURBANCES; i++) s->theta[THETA + i] = sample[i < Y ? i : i + OUTPUTS];
    MULTIPLY(BLOCK(PREDICTOR, s->region), OUTPUTS, PREDICTOR_USED, s->theta, outputs);
}

/* Return how far from its last level the model expects a channel to be after the input u. */
static real expected_move(State *s, int channel, const real *u) {
    real sample[CHANNELS];
    for (int i = 0; i < INPUTS; i++) sample[i] = scaled(s, i, straightened(i, u[i]));
    for (int i = 0; i < DISTURBANCES; i++) sample[D + i] = s->theta[D_FUTURE + i];
    predict(s, sample, sample + Y);
    return magnitude(unscaled(s, channel, bounded(s, channel, sample[channel])) - s->last[channel]);
}

/* Accept a level, and update the largest recent move with exponential forgetting. */
static void believe(State *s, int channel, real level, real move) {
    s->recent_move[channel] = larger(FORGETTING_FACTOR * s->recent_move[channel], MOVE_MARGIN * move);
    s->last[channel] = level;
    s->rejected_side[channel] = 0;
}

/* Record an accepted change of an output. The smallest one estimates its sensor's resolution,
 * which is 0 until one is seen. */
static void note_change(State *s, int i, real size) {
    /* The first move starts from the history, which may be no reading of this sensor. */
    if (s->last_move[i] != 0 && size < (s->resolution[i] != 0 ? s->resolution[i] : JUMP[Y + i])) s->resolution[i] = size;
    s->has_changed[i] = 1;
    s->last_move[i] = size;
}

/* Check the reading that follows the input u. Returns it unwrapped, or NaN if it is rejected. */
static real judged(State *s, int channel, real reading, const real *u) {
    const real level = straightened(channel, reading = unwrapped(s, channel, reading));
    const real move = level - s->last[channel], usual = JUMP[channel] + s->recent_move[channel];
    if (s->implausible[channel] && level == level)
        s->implausible[channel] = (level - s->midway[channel]) * (real)s->jump_side[channel] > 0
            ? counted(s->implausible[channel], 1) : 0;
    if (!(magnitude(move) <= usual)) {
        const int side = move > 0 ? 1 : -1, has_lasted = s->rejected_side[channel] == side;
        const real from_centre = magnitude(level - DATA_CENTRE[channel]);
        real unexplained;
        if (!(magnitude(move) < MAX_DISTANCE[channel] || from_centre < MAX_DISTANCE[channel])) return (real)NAN;
        s->rejected_side[channel] = side;
        unexplained = magnitude(move) - usual - MOVE_MARGIN * expected_move(s, channel, u);
        if (!has_lasted && !(unexplained <= 0)) return (real)NAN;
        if (unexplained > IMPLAUSIBLE_JUMP * JUMP[channel] && from_centre > magnitude(s->last[channel] - DATA_CENTRE[channel])) {
            s->implausible[channel] = 2;
            s->midway[channel] = s->last[channel] + move / 2;
            s->jump_side[channel] = side;
        }
    }
    if (channel < D && move != 0) note_change(s, channel - Y, smaller(magnitude(move), usual));
    believe(s, channel, level, smaller(magnitude(move), usual)); /* capped, or one jump would admit the next */
    return reading;
}

/* Accept a reading from before the loop began, and return it unwrapped. A reading further than
 * MAX_START_DISTANCE from DATA_CENTRE is replaced by the previous one. */
static real recalled(State *s, int channel, real reading, int is_first) {
    real level = straightened(channel, reading = unwrapped(s, channel, reading));
    if (!(magnitude(level - DATA_CENTRE[channel]) < MAX_START_DISTANCE[channel]))
        reading = bent(channel, level = s->last[channel]);
    believe(s, channel, level, is_first ? 0 : magnitude(level - s->last[channel]));
    return reading;
}

/* Write an angle's set-points into theta, each in the turn nearest to the one before. An angle
 * with limits stays in their turn instead. */
static void aim_angle(State *s, int output, Rows rows) {
    const real period = PERIOD[output];
    real level = s->last[Y + output];
    for (int k = 0; k < FUTURE; k++) {
        real sum = 0;
        for (int sample = k * STRIDE; sample < (k + 1) * STRIDE; sample++) {
            const real angle = at_sample(rows, OUTPUTS, sample, output, 0);
            const real near = MAX_ANGLE_OFFSET[output] < period ? DATA_CENTRE[Y + output] : level;
            if (is_angle(angle, period)) level = nearest_turn(angle, near, period);
            sum += scaled(s, Y + output, level);
        }
        s->theta[REFERENCE + k * OUTPUTS + output] = sum / (real)STRIDE;
    }
}

/* Subtract whole turns from an angle that has drifted, in the window and the observer too. A
 * shaft may turn for ever, but the model holds only near its data. */
static void take_back_turns(State *s, int output) {
    const real level = s->last[Y + output], centre = DATA_CENTRE[Y + output];
    real excess;
    if (!(magnitude(level - centre) > MAX_ANGLE_OFFSET[output])) return;
    excess = level - nearest_turn(level, centre, PERIOD[output]);
    s->last[Y + output] -= excess;
    if (RAMPED != 0) s->ramp[output] -= excess * PER_SCALE[Y + output];
    for (int k = 0; k < PAST; k++) s->theta[Y_PAST + k * OUTPUTS + output] -= excess * PER_SCALE[Y + output];
    for (int i = 0; i < STATES * (ANGLES != 0); i++) s->theta[ONE + 1 + i] -= excess * LEVEL_EFFECTS[i * OUTPUTS + output];
}
