// {{ name }} on an Arduino board. Fill in measure and actuate, in the units of the log.
#include "{{ name }}.h"

const unsigned long PERIOD_US = {{ period_us }}UL;  // {{ "the log's sample time" if period_known else "set this to the log's sample time" }}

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
}
