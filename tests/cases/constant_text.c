// Safe: the number is a constant, so its text is too.
// builds: -Os
// holds: AG (PORTD == 0 || PORTD == '2' || PORTD == '.' || PORTD == '7')
#include <avr/io.h>
#include <stdlib.h>
int main(void) {
    for (char text[8];;) {
        dtostrf(2.718, 0, 1, text);
        PORTD = text[0];
    }
}
