/* ---- The gain schedule and the set-point ramp ----
 *
 * The C version of ddpc-gym's agents/models/schedule.py and agents/control/set_point_ramp.py.
 */

/* Return the region of a scaled level of the scheduling variable: the number of edges up to it. */
static int region_of(const State *s, real level) {
    int region = 0;
    for (int i = 0; i < REGIONS - 1; i++) region += scaled(s, D + SCHEDULING, EDGES[i]) <= level;
    return region;
}

/* Select the region for the newest sample of the scheduling variable. Once started, a region is
 * left only beyond the hysteresis. The observer's state is shared, so the transfer is bumpless. */
static void select_region(State *s) {
    const real level = s->theta[D_PAST + (PAST - 1) * DISTURBANCES + SCHEDULING];
    if (s->started && region_of(s, level - HYSTERESIS[0]) <= s->region && s->region <= region_of(s, level + HYSTERESIS[0]))
        return;
    s->region = region_of(s, level);
    /* DAQP's factorisation belongs to the old region's constraints, so its next start is cold. */
    s->active = s->come_nearer = 0;
    memset(s->sense, 0, sizeof s->sense);
}

/* Replace the set-points in theta by a ramp towards them, which starts at the first step's output. */
static void ramp_set_points(State *s) {
    for (int i = 0; i < OUTPUTS; i++) {
        real level = s->started ? s->ramp[i] : s->theta[Y_PAST + (PAST - 1) * OUTPUTS + i];
        for (int at = REFERENCE + i; at < REFERENCE + FUTURE * OUTPUTS; at += OUTPUTS)
            s->theta[at] = level = clipped(s->theta[at], level - RAMP_RATE[i], level + RAMP_RATE[i]);
        s->ramp[i] = s->theta[REFERENCE + i];
    }
}
