/* ---- The plan: solving the condensed quadratic program of one step ----
 *
 * The unconstrained optimum is linear in the controller's data vector theta, and gives the
 * constrained quantities values = VALUES theta. If one breaks its bounds, the dual active-set
 * solver DAQP finds the correction c:
 *
 *     minimise |c|^2  subject to  lower <= values + CONSTRAINTS c <= upper.
 *
 * The rows are the input rates, inputs, joint limits and outputs over the horizon, in that
 * order. DAQP is warm-started from the last step's active set.
 */

/* Return the row of the same constraint one step earlier, or -1 if there is none. */
static int earlier(int row) {
    const int first = row < INPUT_ROWS ? 0 : row < JOINT_ROWS ? INPUT_ROWS : row < OUTPUT_ROWS ? JOINT_ROWS : OUTPUT_ROWS;
    const int per_step = row < INPUT_ROWS ? RATED : row < JOINT_ROWS ? INPUTS : row < OUTPUT_ROWS ? JOINTS : BOUNDED;
    return row - per_step < first ? -1 : row - per_step;
}

/* The active constraints, each with DAQP's flags for which of its bounds is active. */
typedef struct {
    int count, rows[CORRECTIONS + 1], sense[CORRECTIONS + 1];
} WorkingSet;

/* Whether the active set has shifted one step earlier since `before`, rather than stayed in
 * place. It shifts during a manoeuvre and stays during a lasting saturation. Whichever has just
 * happened is the best guess for the next warm start. */
static int have_come_nearer(const State *s, const WorkingSet *before) {
    int lead = before->count == 0;
    for (int i = 0; i < before->count; i++) {
        const int row = before->rows[i];
        lead += (earlier(row) >= 0 && s->sense[earlier(row)] == before->sense[i]) - (s->sense[row] == before->sense[i]);
    }
    return lead > 0;
}

/* Shift DAQP's active set one step earlier, dropping any constraint that makes it singular. */
static void bring_nearer(DAQPWorkspace *work, const WorkingSet *before) {
    work->n_active = 0;
    for (int i = 0; i < before->count; i++) work->sense[before->rows[i]] = 0;
    for (int i = 0; i < before->count; i++) {
        const int row = earlier(before->rows[i]);
        if (row < 0) continue;
        work->sense[row] = before->sense[i];
        {{ name }}_daqp_add_constraint(work, row, work->lam[i]);
        if (work->sing_ind != DAQP_EMPTY_IND) {{ name }}_daqp_drop_singular_last(work);
    }
}

/* Run DAQP from the last active set. Writes the correction c, and returns whether it is optimal. */
static int solve(State *s, const real *values, real *c) {
    const real *scaling = BLOCK(ROW_SCALING, s->region);
    DAQPSettings settings;
    DAQPWorkspace work;
    WorkingSet before;
    int solved;
    for (int row = 0; row < ROWS; row++) {
        s->dupper[row] = (s->upper[row] - values[row]) * scaling[row];
        s->dlower[row] = (s->lower[row] - values[row]) * scaling[row];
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
    work.M = (real *)BLOCK(CONSTRAINTS, s->region); /* DAQP only reads these two */
    work.scaling = (real *)scaling;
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
    before.count = s->active;
    for (int i = 0; i < s->active; i++) before.sense[i] = s->sense[before.rows[i] = s->working_set[i]];
    if (s->come_nearer) bring_nearer(&work, &before);
    solved = {{ name }}_daqp_ldp(&work) > 0 && work.sing_ind == DAQP_EMPTY_IND;
    s->come_nearer = have_come_nearer(s, &before);
    s->swapped = work.lam != s->multipliers;
    s->active = solved ? work.n_active : 0;
    if (!solved) memset(s->sense, 0, sizeof s->sense); /* the next start is cold */
    return solved;
}

/* Return one input at one step of the last good plan, in the plant's units. */
static real planned(const State *s, int step, int input) {
    const int at = step * INPUTS + input, row = INPUT_ROWS + at;
    const real *constraints = BLOCK(CONSTRAINTS, s->plan_region), *scaling = BLOCK(ROW_SCALING, s->plan_region);
    real change = 0;
    for (int j = 0; j < CORRECTIONS && s->corrected; j++)
        change += constraints[row * CORRECTIONS + j] * s->correction[j];
    return bent(input, unscaled(s, input, s->plan[at] + (s->corrected ? change / scaling[row] : 0)));
}

/* Shift `values` to the unconstrained optimum for other input prices. A price is a linear cost
 * on the inputs, so its gradient in c follows from the inputs' own rows of CONSTRAINTS. */
static void reprice(int region, Rows prices, real *values) {
    const real *constraints = BLOCK(CONSTRAINTS, region), *scaling = BLOCK(ROW_SCALING, region);
    real c[CORRECTIONS];
    memset(c, 0, sizeof c);
    for (int at = 0; at < STEPS * INPUTS; at++) {
        const int i = at % INPUTS, row = INPUT_ROWS + at;
        const real pull = (mean_ahead(prices, INPUTS, at / INPUTS, i, 0) - PRICE[i]) * BLOCK(PRICE_PULL, region)[i] / scaling[row];
        for (int j = 0; j < CORRECTIONS; j++) c[j] += pull * constraints[row * CORRECTIONS + j];
    }
    for (int row = INPUT_ROWS; row < ROWS; row++) {
        real change = 0;
        for (int j = 0; j < CORRECTIONS; j++) change += constraints[row * CORRECTIONS + j] * c[j];
        values[row] += change / scaling[row];
    }
}

/* Set the wanted input to that of the last good plan, at the step that it has reached. */
static void follow_plan(State *s, const real *previous, const Box *box) {
    for (int i = 0; i < INPUTS; i++) {
        const real u = s->age < 0 ? previous[i] : planned(s, s->age, i);
        s->wanted[i] = is_finite(u) ? u : previous[i];
    }
    limit(s->wanted, previous, box, STRIDE);
}

/* Solve the problem for theta, and set the wanted input. A failed warm start is retried cold. If
 * that fails too, the next input of the last good plan is taken, and FALLBACK is returned. A
 * plan that has given fewer than REPLAN_EVERY inputs is followed without solving. */
static int plan(State *s, const Extras *x, const real *previous) {
    const Box box = box_at(x, 0, mean_ahead);
    const int moved = is_given(x->input_min) || is_given(x->input_max) || is_given(x->output_min) || is_given(x->output_max);
    const int yields = RATED != 0 && (moved || is_outside(previous));
    real values[ROWS], c[CORRECTIONS];
    int broken = 0, good = 1;
    if (s->age >= 0 && s->age + 1 < REPLAN_EVERY) {
        s->age++;
        follow_plan(s, previous, &box);
        return {{ name }}_OK;
    }
    if (moved || yields || s->moved || FOLLOWS_INPUT != 0) {
        real nearest[INPUTS];
        memcpy(nearest, previous, sizeof nearest);
        if (FOLLOWS_INPUT != 0) limit(nearest, previous, &box, STRIDE);
        set_bounds(s, x, nearest);
        if (yields) yield_rates(s, x, previous, nearest);
    }
    s->moved = moved || yields;
    MULTIPLY(BLOCK(VALUES, s->region), (ROWS - INPUT_ROWS), VALUES_USED, s->theta, values + INPUT_ROWS);
    if (is_given(x->input_price)) reprice(s->region, x->input_price, values);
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
        if (REGIONS > 1) s->plan_region = s->region;
        s->age = 0;
    } else if (s->age >= 0) {
        s->age = lesser(s->age + 1, FUTURE - 1);
    }
    follow_plan(s, previous, &box);
    return good ? {{ name }}_OK : {{ name }}_FALLBACK;
}
