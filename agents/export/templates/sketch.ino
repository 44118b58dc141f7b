// {{ name }} on an Arduino board. Fill in measure and actuate, in the units of the log.
// It suits 32-bit boards with the memory that the export printed. An Uno is too small, and so is a
// Mega for all but the smallest controllers in float32; {{ name }}.h stops the compiler there.
// This file is yours: another export renews only the files beside it.
#include "{{ name }}.h"

{% if period_us %}
const unsigned long PERIOD_US = {{ name }}_SAMPLE_MICROSECONDS;
{% else %}
const unsigned long PERIOD_US = 1000000UL;  // set this to the log's sample time
{% endif %}

{{ name }}_state state;
{{ name }}_real u[{{ name }}_INPUTS] = { {{ rest.u }} };
{{ name }}_real r[{{ name }}_OUTPUTS] = { {{ rest.y }} };  // the set-points
{{ name }}_real y[{{ name }}_OUTPUTS], d[{{ name }}_DISTURBANCES + 1];
unsigned long last;

void measure() {
  // NAN marks a lost value.
  for (int i = 0; i < {{ name }}_OUTPUTS; i++) y[i] = analogRead(A0 + i);
  for (int i = 0; i < {{ name }}_DISTURBANCES; i++) d[i] = analogRead(A0 + {{ name }}_OUTPUTS + i);
}

void actuate() {
  for (int i = 0; i < {{ name }}_INPUTS; i++) analogWrite(9 + i, (int)u[i]);
}

void warn() {
  // The controller has raised its alarm, or a set-point or a measured disturbance is outside the
  // range of its verdict. Tell the operator, for example with a lamp.
}

void makeSafe() {
  // A sensor has failed. Set each input to its safe value; it stays there until a reset.
  for (int i = 0; i < {{ name }}_INPUTS; i++) u[i] = 0;
}

void setup() {
  measure();
  {{ name }}_init(&state, u, y, d);
  last = micros();
}

// As in a row of the log, the input is applied when the output is read.
void loop() {
  if (micros() - last < PERIOD_US) return;
  last += PERIOD_US;
  measure();
  actuate();
  {{ name }}_step(&state, y, r, d, u);
  if ({{ name }}_alarm(&state, 0) != {{ name }}_NO_ALARM) warn();
  if ({{ name }}_out_of_range(&state, 0) != {{ name }}_IN_RANGE) warn();
  if ({{ name }}_blind(&state, 0) != {{ name }}_NO_ALARM) makeSafe();
}
