// Any reading is scaled as a float and formatted in five bytes. With BUG it can reach 10 V, which takes six.
// builds: -Os
// holds unless BUG: AG (PORTB.0 -> shown[5] == 7)
#include <avr/io.h>
#include <stdlib.h>

char shown[6] = {[5] = 7};

int main(void) {
    PORTB = 1;
    ADMUX = _BV(ADLAR);
    for (;;) {
        ADCSRA = _BV(ADEN) | _BV(ADSC);
        while (ADCSRA & _BV(ADSC)) {}
        dtostrf(ADCH * (BUG ? 10.0 : 9.9) / 255, 1, 2, shown);
    }
}
