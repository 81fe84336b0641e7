// A handler toggles a pin every 10 ms while the core sleeps. With BUG, the prescaler is the next larger.
// The proof counts the period twice, once asleep and once awake.
// holds unless BUG: AG (PORTB.0 -> within(20100us, !PORTB.0))
// fails: AG (PORTB.0 -> within(9900us, !PORTB.0))
// holds: AG (!PORTB.0 -> AX (PORTB.0 -> during(9900us, PORTB.0)))
// fails: AG (!PORTB.0 -> AX (PORTB.0 -> during(81ms, PORTB.0)))
#include <avr/interrupt.h>
#include <avr/sleep.h>

ISR(TIMER1_COMPA_vect) { PORTB ^= 1; }

int main(void) {
    DDRB = 1;
    OCR1A = 19999;
    TIMSK1 = _BV(OCIE1A);
    TCCR1B = _BV(WGM12) | (BUG ? 3 : 2);
    sei();
    for (;;) sleep_mode();
}
