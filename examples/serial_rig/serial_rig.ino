// One PWM output and one analogue input, for a link of the kind "serial".
const int OUTPUT_PIN = 3, SAFE = 0;
const unsigned long WATCHDOG_MS = 5000;  // several sample times

char line[64];  // allow 6 bytes for n, and 12 for each input
unsigned int length = 0;
bool isCut = false;
int duty = SAFE;
unsigned long lastWrite = 0;

void setup() { Serial.begin(115200); }

// "n,u" writes, and "n" only reads. Any other line changes nothing and gets no answer.
void answer() {
  char *end;
  const long n = strtol(line, &end, 10);
  if (end == line) return;
  if (*end == ',') {
    const char *number = end + 1;
    const double value = strtod(number, &end);
    if (end == number || *end) return;
    duty = lround(constrain(value, 0, 255));
    lastWrite = millis();
  }
  if (*end) return;
  Serial.print(n);
  Serial.print(',');
  Serial.print(duty);
  Serial.print(',');
  Serial.println(analogRead(A0));
}

void loop() {
  if (millis() - lastWrite > WATCHDOG_MS) duty = SAFE;
  analogWrite(OUTPUT_PIN, duty);
  if (!Serial.available()) return;
  const char letter = Serial.read();
  if (letter == '\r') return;
  if (letter == '\n') {
    line[length] = '\0';
    if (!isCut) answer();
    length = 0;
    isCut = false;
  } else if (length < sizeof line - 1) {
    line[length++] = letter;
  } else {
    isCut = true;
  }
}
