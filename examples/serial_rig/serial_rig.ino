// One PWM output and one analogue input, for a link of the kind "serial".
const int OUTPUT_PIN = 3, SAFE = 0;
const unsigned long WATCHDOG_MS = 5000;  // several sample times

char line[64];
unsigned int length = 0;
int duty = SAFE;
unsigned long lastWrite = 0;

void setup() { Serial.begin(115200); }

void answer() {
  char *value = strchr(line, ',');
  if (value) {  // "n,u" writes, and "n" only reads
    duty = constrain(lround(atof(value + 1)), 0, 255);
    lastWrite = millis();
  }
  Serial.print(atoi(line));
  Serial.print(',');
  Serial.print(duty);
  Serial.print(',');
  Serial.println(analogRead(A0));
}

void loop() {
  if (millis() - lastWrite > WATCHDOG_MS) duty = SAFE;
  analogWrite(OUTPUT_PIN, duty);
  if (!Serial.available()) return;
  char letter = Serial.read();
  if (letter == '\n') {
    line[length] = '\0';
    length = 0;
    answer();
  } else if (length < sizeof line - 1) {
    line[length++] = letter;
  }
}
