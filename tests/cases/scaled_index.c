// Only a division keeps the index within its table, and a tick is too much for states that are not merged.
// builds: -Os
// holds unless BUG: AG PORTB <= 7
#include <avr/interrupt.h>

volatile uint8_t bins[9];
volatile uint32_t ticks;
volatile int32_t range = BUG ? 127 : 128;

ISR(TIMER0_OVF_vect) { ticks++; }

int main(void) {
    TCCR0B = 3;
    TIMSK0 = _BV(TOIE0);
    sei();
    for (;;) {
        ADCSRA = _BV(ADEN) | _BV(ADSC);
        while (ADCSRA & _BV(ADSC)) {}
        int32_t bin = ADC / range;
        bins[bin] = 1;
        PORTB = bin;
    }
}
