/* ---- The conditions of the verdict ----
 *
 * The C version of ddpc-gym's agents/loop/ranges.py. RANGE_MIN and RANGE_MAX hold the range of
 * each set-point and then of each measured disturbance, and are infinite where there is none.
 */

/* Whether a set-point, or the last accepted reading of a disturbance, is outside its range. An
 * angle counts in the turn nearest to the middle of the range. */
static int has_left_range(const State *s, int channel) {
    const real low = RANGE_MIN[channel - Y], high = RANGE_MAX[channel - Y], period = period_of(channel);
    real value = channel < D ? s->set_point[channel - Y] : s->last[channel];
    if (period != 0 && is_finite(low) && is_angle(value, period)) value = nearest_turn(value, (low + high) / 2, period);
    return value < low || value > high;
}
