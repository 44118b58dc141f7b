/* Replays the steps that Python recorded, to check {{ name }} on your own compiler and target.
 *
 *     cc -std=c99 -O2 {{ self_test.partition("/")[2] }} ../{{ name }}.c -o selftest && ./selftest
 *
 * It exits with 0 if all inputs agree. With -DNO_STDIO it prints nothing.
 */
#include <math.h>
#include <string.h>
#ifndef NO_STDIO
#include <stdio.h>
#endif

#include "../{{ name }}.h"

typedef {{ name }}_real real;

{% for table in recorded %}
static const real {{ table.name }}[] = {
{{ table.values }}
};
{% endfor %}

/* Return the first step whose input differs from Python's by more than TOLERANCE, or -1. */
static int first_wrong_step(void) {
    static {{ name }}_state state;
    {{ name }}_extras extras;
    real u[{{ name }}_INPUTS];
    memset(&extras, 0, sizeof extras);
    {{ name }}_init(&state, U, Y, D);
    for (int k = 0; k < {{ recorded_steps }}; k++) {
        const real *expected = U + (k + 1) * {{ name }}_INPUTS;
        int status;
        extras.applied = U + k * {{ name }}_INPUTS;
        status = {{ name }}_step_with(&state, Y + k * {{ name }}_OUTPUTS, R + k * {{ name }}_OUTPUTS,
            D + k * {{ name }}_DISTURBANCES, &extras, u);
        for (int i = 0; i < {{ name }}_INPUTS; i++)
            if (status < 0 || !(u[i] - expected[i] <= TOLERANCE[i] && expected[i] - u[i] <= TOLERANCE[i])) return k;
    }
    return -1;
}

int main(void) {
    const int wrong = first_wrong_step();
#ifndef NO_STDIO
    if (wrong < 0) puts("{{ name }}: all {{ recorded_steps }} steps agree.");
    else printf("{{ name }}: step %d differs.\n", wrong);
#endif
    return wrong >= 0;
}
