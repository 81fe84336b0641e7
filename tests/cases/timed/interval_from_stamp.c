// A pin is toggled every 100 ms of a clock that makes up for its tick of 1.024 ms, as Arduino's does. The stamp is taken
// just before the edge. With BUG, one input in 256 takes it back by 40 ms.
// holds unless BUG: AG (!PORTB.0 -> AX (PORTB.0 -> during(95ms, PORTB.0)))
// fails: AG (!PORTB.0 -> AX (PORTB.0 -> during(101ms, PORTB.0)))
#include <avr/interrupt.h>
#include <util/atomic.h>

static volatile uint32_t milliseconds;
static uint8_t fraction;

ISR(TIMER0_OVF_vect) {
    uint32_t later = milliseconds + 1;
    if ((fraction += 3) >= 125) fraction -= 125, later++;
    milliseconds = later;
}

int main(void) {
    DDRB = 1;
    TCCR0B = 3;
    TIMSK0 = _BV(TOIE0);
    sei();
    for (uint32_t now, stamp = 0;;) {
        ATOMIC_BLOCK(ATOMIC_RESTORESTATE) now = milliseconds;
        if (now - stamp >= 100) {
            stamp = BUG && PIND == 0xFF ? now - 40 : now;
            PINB = 1;
        }
    }
}
