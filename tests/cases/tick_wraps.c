// A deadline is kept as a sum and compared with >=, so it comes early when the sum wraps, after four billion ticks.
// holds unless BUG: AG !PORTB.0
// builds: -Os
#include <avr/interrupt.h>
#include <util/atomic.h>

static volatile uint32_t ticks;

ISR(TIMER0_OVF_vect) { ticks++; }

int main(void) {
    TCCR0B = _BV(CS01) | _BV(CS00);
    TIMSK0 = _BV(TOIE0);
    sei();
    for (uint32_t now, since = 0;;) {
        ATOMIC_BLOCK(ATOMIC_FORCEON) now = ticks;
        if (BUG ? now >= since + 500 : now - since >= 500) {
            if (now - since < 500) PORTB = 1;
            since = now;
        }
    }
}
