// A tick that has cut in on the main stack cuts in on a task too, which with BUG has no room for it.
// builds: -Os
// check fails if BUG: stack-overflow
#include <avr/interrupt.h>
#include <stdlib.h>

static volatile uint32_t ticks;

ISR(TIMER0_OVF_vect) { ticks++; }

int main(void) {
    TCCR0B = 3;
    TIMSK0 = _BV(TOIE0);
    sei();
    uint8_t size = BUG ? 6 : 40, *volatile other = malloc(300), *block = malloc(size);
    cli();
    SP = (uint16_t)(block + size - 1);
    sei();
    for (;;) PORTB = ticks >> 24;
}
