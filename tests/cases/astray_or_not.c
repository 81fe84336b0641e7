// A timer is switched to a mode with a lower TOP while it runs, and its flags are polled through a pointer. A state that
// does not know how many rounds the counter may be astray for has to allow for none.
// holds: AG !fault
#include <avr/interrupt.h>

volatile uint8_t ticks, seen;

ISR(TIMER0_OVF_vect) { ticks++; }

int main(void) {
    sei();
    TCCR0A = _BV(WGM01) | _BV(WGM00);
    TCCR0B = _BV(CS01);
    TIMSK0 = _BV(TOIE0);
    TCCR1B = _BV(CS11);
    TCCR1A = _BV(WGM10);
    TIMSK1 = _BV(TOIE1);
    for (volatile uint8_t *volatile flags = &TIFR1;;) seen += *flags + ticks + PINB;
}

ISR(TIMER1_OVF_vect) { seen++; }
