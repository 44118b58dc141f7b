/* {{ name }}: a predictive controller, from ddpc-gym {{ version }}. Export it again to change it.
 *
 * Call {{ name }}_step once a sample{% if sample_time %}, every {{ sample_time }}{% endif %}. It uses no heap and no global state.
{% for notice in notices %}
 * {{ notice }}
{% endfor %}
 *
{% for group in groups if group.channels %}
 * {{ group.title }}:
{% for channel in group.channels %}
 *   {{ group.symbol }}[{{ loop.index0 }}]  {{ channel.description }}
{% endfor %}
{% endfor %}
{% for limit in joint_limits %}
 * Joint limit: {{ limit }}
{% endfor %}
{% if schedule %}
 *
 * Gain schedule: d[{{ schedule.channel }}] selects one of {{ sizes.REGIONS }} linear models, with a hysteresis of {{ schedule.hysteresis }}.
 * The edges between their regions are at {{ schedule.edges }}.
{% endif %}
{% if ramps %}
 *
 * A set-point step becomes a ramp, which starts from the output at the first step:
{% for ramp in ramps %}
 *   r[{{ ramp.output }}]  changes by at most {{ ramp.rate }} per sample
{% endfor %}
{% endif %}
{% if ranges %}
 *
 * The controller's log, and so the verdict of its review, covers these ranges.
 * {{ name }}_out_of_range tells when the loop is outside them.
{% for range in ranges %}
{% for span in range.spans %}
 *   {{ range.title }}: {{ span }}
{% endfor %}
{% endfor %}
{% endif %}
 */
#ifndef {{ name }}_H_INCLUDED
#define {{ name }}_H_INCLUDED

/* On an 8-bit AVR, such as an Arduino Uno or Mega, constant tables take RAM too. */
#ifdef __AVR__
#include <avr/io.h>
#endif
#if defined(__AVR__) && (RAMEND - RAMSTART + 1 < {{ avr.ram }} || FLASHEND + 1 < {{ avr.flash }})
#error "{{ name }} needs about {{ avr.ram }} bytes of RAM and {{ avr.flash }} of flash on an AVR, more than this board has. Use a 32-bit board."
{% if real == "double" %}
#elif defined(__SIZEOF_DOUBLE__) && __SIZEOF_DOUBLE__ < 8
#error "{{ name }} needs a double of 64 bits, which this board lacks. Export it with --float32, or use a 32-bit board."
{% endif %}
#endif

#ifdef __cplusplus
extern "C" {
#endif

typedef {{ real }} {{ name }}_real;

#define {{ name }}_INPUTS {{ sizes.INPUTS }}
#define {{ name }}_OUTPUTS {{ sizes.OUTPUTS }}
#define {{ name }}_DISTURBANCES {{ sizes.DISTURBANCES }}
{% if sample_time %}
#define {{ name }}_SAMPLE_TIME {{ sample_time_value }} /* {{ time_unit or "in the unit of the log" }} */
{% endif %}
{% if period_us %}
#define {{ name }}_SAMPLE_MICROSECONDS {{ period_us }}UL
{% endif %}
#define {{ name }}_HISTORY {{ history }} /* rows that {{ name }}_init_history can use */
#define {{ name }}_PREVIEW {{ sizes.FUTURE * sizes.STRIDE }} /* rows of set-points and forecasts that a step can use */
{% for range in ranges %}
#define {{ name }}_{{ range.macro }}_MIN { {{ range.low }} } /* an initialiser, with a value per {{ range.channel }} */
#define {{ name }}_{{ range.macro }}_MAX { {{ range.high }} }
{% endfor %}

/* The index of each channel in u, y or d. */
{% for group in groups %}
{% for channel in group.channels %}
#define {{ name }}_{{ group.symbol }}_{{ channel.identifier }} {{ loop.index0 }}
{% endfor %}
{% endfor %}

/* The status of a step: OK, BRIDGED, FALLBACK, the sum of those two, or REFUSED. The input u is
 * within the hard limits in every case. */
#define {{ name }}_OK 0
#define {{ name }}_BRIDGED 1    /* a lost reading or an outlier was replaced by its prediction */
#define {{ name }}_FALLBACK 2   /* the solver failed, so u is the next input of the last plan */
#define {{ name }}_REFUSED (-1) /* an argument is unusable: nothing is recorded, and u is held */

/* The reasons for an alarm. Each comment starts with the signals that the alarm's channel
 * indexes. */
#define {{ name }}_NO_ALARM 0
#define {{ name }}_SENSOR_LOST 1      /* the outputs, and then the disturbances */
#define {{ name }}_SOLVER_FAILED 2
#define {{ name }}_SENSOR_FROZEN 3    /* outputs */
#define {{ name }}_SWINGING 4         /* outputs: the loop oscillates */
#define {{ name }}_LIMIT_TO_LIMIT 5   /* inputs: the input oscillates between its limits */
#define {{ name }}_SATURATED 6        /* inputs: the input stays at a limit, and an error lasts */
#define {{ name }}_POOR_PREDICTIONS 7 /* outputs: the plant has changed or is disturbed */
#define {{ name }}_LASTING_ERROR 8    /* outputs: an error lasts, with no input saturated */
#define {{ name }}_SENSOR_IMPLAUSIBLE 9 /* as SENSOR_LOST: the reading has jumped across its range, and stays there */

/* The results of {{ name }}_out_of_range, with the signals that its channel indexes. */
#define {{ name }}_IN_RANGE 0
#define {{ name }}_SET_POINT_OUTSIDE 1   /* outputs */
#define {{ name }}_DISTURBANCE_OUTSIDE 2 /* disturbances */

/* The controller's whole state. It may be copied; its fields are private. */
typedef struct {
{% for kind, field, length in fields %}
    {{ name + "_real" if kind == "real" else kind }} {{ field }}{{ "[%d]" % length if length }};
{% endfor %}
} {{ name }}_state;

/* A preview: `count` rows of one value per channel, from the next sample on. The last row is
 * held. */
typedef struct {
    const {{ name }}_real *values;
    int count;
} {{ name }}_rows;

/* The optional arguments of a step. Zero the struct first; a member left NULL keeps its default. */
typedef struct {
    const {{ name }}_real *applied; /* the input that the plant really got, if not the last u */
    {{ name }}_rows set_point;      /* a preview, in place of r */
    {{ name }}_rows forecast;       /* the coming disturbances, which are otherwise held */
    /* Limits for this call alone. Equal input limits hold an actuator. An output can only be
     * given limits if it had one at export. */
    {{ name }}_rows input_min, input_max, output_min, output_max;
    {{ name }}_rows input_price; /* for this call alone, in place of the price at export */
} {{ name }}_extras;

/* Start from a plant that has been steady at u, y and d. d may be NULL if there is none. */
void {{ name }}_init({{ name }}_state *s, const {{ name }}_real *u, const {{ name }}_real *y, const {{ name }}_real *d);

/* Start from the plant's last `rows` samples, oldest first. */
void {{ name }}_init_history({{ name }}_state *s, const {{ name }}_real *u, const {{ name }}_real *y,
    const {{ name }}_real *d, int rows);

/* Record y and d, which the log would hold in the same row as the last input, and write the next
 * input into u. r is the set-point. NaN marks a lost y or d, so do not compile with -ffast-math. */
int {{ name }}_step({{ name }}_state *s, const {{ name }}_real *y, const {{ name }}_real *r, const {{ name }}_real *d,
    {{ name }}_real *u);

/* Take a step with a preview, a forecast, moving limits, prices or the input really applied. */
int {{ name }}_step_with({{ name }}_state *s, const {{ name }}_real *y, const {{ name }}_real *r,
    const {{ name }}_real *d, const {{ name }}_extras *extras, {{ name }}_real *u);

/* Return the first alarm since the start or the last clearing, or NO_ALARM. An alarm changes no
 * input. channel may be NULL. */
int {{ name }}_alarm(const {{ name }}_state *s, int *channel);

/* Return NO_ALARM, or why the loop cannot see the plant: SENSOR_LOST, SENSOR_FROZEN or
 * SENSOR_IMPLAUSIBLE. Switch to a safe input then, since the steps go on. channel may be NULL. */
int {{ name }}_blind(const {{ name }}_state *s, int *channel);

/* Return IN_RANGE, or what is now outside the range for which the verdict holds: the last accepted
 * reading of a measured disturbance, or else a set-point of the last step. This changes no input,
 * and needs no clearing. A controller without ranges is always IN_RANGE. channel may be NULL. */
int {{ name }}_out_of_range(const {{ name }}_state *s, int *channel);

/* Clear the alarm, and the reason why the loop is blind. */
void {{ name }}_clear_alarm({{ name }}_state *s);

#ifdef __cplusplus
}
#endif

#endif
