// Counts the parts on a belt, and rings a bell for each full box.
const int sensorPin = 2;
const int bellPin = 8;

volatile byte parts = 0;

void onPart() {
  parts++;
}

void setup() {
  pinMode(bellPin, OUTPUT);
  attachInterrupt(digitalPinToInterrupt(sensorPin), onPart, FALLING);
}

void loop() {
  if (parts >= 12) {
    parts -= 12;
    digitalWrite(bellPin, HIGH);
    delay(200);
    digitalWrite(bellPin, LOW);
  }
}
