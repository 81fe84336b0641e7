// Only a division keeps the index within its table.
// builds: -Os
// holds unless BUG: AG meter.guard == 0
#include <avr/io.h>

struct {
    volatile uint8_t bins[8], guard;
} meter;
volatile int32_t range = BUG ? 127 : 128;

int main(void) {
    for (;;) {
        ADCSRA = _BV(ADEN) | _BV(ADSC);
        while (ADCSRA & _BV(ADSC)) {}
        meter.bins[ADC / range] = 1;
    }
}
