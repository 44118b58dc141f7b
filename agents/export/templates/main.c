/* An example that runs the controller {{ name }} on standard input and output, one sample per line.
 * Each line read holds the outputs, then the set-points{% if sizes.DISTURBANCES %}, then the
 * disturbances{% endif %}. Each line written holds the next inputs.
 *
 *     cc -std=c99 -O2 -I.. main.c ../{{ name }}.c -o {{ name }}
 */
#include <stdio.h>

#include "../{{ name }}.h"

static int read_values({{ name }}_real *values, int count) {
    double value;
    for (int i = 0; i < count; i++) {
        if (scanf("%lf", &value) != 1) return 0;
        values[i] = ({{ name }}_real)value;
    }
    return 1;
}

int main(void) {
    static {{ name }}_state state;
    {{ name }}_real u[{{ name }}_INPUTS] = { {{ rest.u }} }; /* set this to the plant's present input */
    {{ name }}_real y[{{ name }}_OUTPUTS], r[{{ name }}_OUTPUTS], d[{{ name }}_DISTURBANCES + 1] = {0};
    int started = 0, is_blind = 0, was_outside = {{ name }}_IN_RANGE, outside, channel;
    while (read_values(y, {{ name }}_OUTPUTS) && read_values(r, {{ name }}_OUTPUTS) && read_values(d, {{ name }}_DISTURBANCES)) {
        if (!started) {{ name }}_init(&state, u, y, d);
        started = 1;
        if ({{ name }}_step(&state, y, r, d, u) == {{ name }}_REFUSED) fputs("That line was refused.\n", stderr);
        if (!is_blind && (is_blind = {{ name }}_blind(&state, NULL)) != 0) fputs("The loop is blind: check the sensors.\n", stderr);
        outside = {{ name }}_out_of_range(&state, &channel);
        if (outside != {{ name }}_IN_RANGE && outside != was_outside)
            fprintf(stderr, "%s[%d] is outside the range of the verdict: watch the loop.\n",
                outside == {{ name }}_DISTURBANCE_OUTSIDE ? "d" : "r", channel);
        was_outside = outside;
        for (int i = 0; i < {{ name }}_INPUTS; i++) printf(i ? " %.17g" : "%.17g", (double)u[i]);
        puts("");
        fflush(stdout);
    }
    return 0;
}
