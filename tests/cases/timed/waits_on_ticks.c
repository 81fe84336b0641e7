// Waits on a tick of 1.024 ms: one from a stamp, and one that moves its stamp on and reads the counter too.
// holds: AG (PORTB.0 -> within(53ms, !PORTB.0))
// fails: AG (PORTB.0 -> within(50ms, !PORTB.0))
// holds: AG (PORTB.1 -> within(23ms, !PORTB.1))
// fails: AG (PORTB.1 -> within(19ms, !PORTB.1))
// holds: AG (!PORTB.0 -> AX (PORTB.0 -> during(49ms, PORTB.0)))
// fails: AG (!PORTB.0 -> AX (PORTB.0 -> during(52ms, PORTB.0)))
// holds: AG (!PORTB.1 -> AX (PORTB.1 -> during(19990us, PORTB.1)))
// fails: AG (!PORTB.1 -> AX (PORTB.1 -> during(20100us, PORTB.1)))
#include <avr/interrupt.h>
#include <util/atomic.h>

static volatile uint32_t ticks;
ISR(TIMER0_OVF_vect) { ticks++; }

static uint32_t whole_ticks(void) {
    uint32_t now;
    ATOMIC_BLOCK(ATOMIC_RESTORESTATE) now = ticks;
    return now;
}

static uint32_t counts(void) {
    uint32_t whole;
    uint8_t part;
    ATOMIC_BLOCK(ATOMIC_RESTORESTATE) {
        whole = ticks, part = TCNT0;
        if (TIFR0 & _BV(TOV0) && part < 255) whole++;
    }
    return (whole << 8) + part;
}

int main(void) {
    DDRB = 3;
    TCCR0B = 3;
    TIMSK0 = _BV(TOIE0);
    sei();
    for (;;) {
        PORTB = 1;
        for (uint32_t since = whole_ticks(); whole_ticks() - since < 50;) {}
        PORTB = 2;
        uint32_t start = counts();
        for (uint8_t left = 20; left;)
            if (counts() - start >= 250) left--, start += 250;
        PORTB = 0;
    }
}
