// One function waits for as many milliseconds as it is told, by a clock in microseconds as Arduino's delay() does.
// holds: AG (PORTB.0 -> within(135ms, !PORTB.0))
// holds: AG (!PORTB.0 -> AX (PORTB.0 -> during(119ms, PORTB.0)))
// holds: AG (!PORTB.0 -> within(75ms, PORTB.0))
// fails: AG (!PORTB.0 -> AX (PORTB.0 -> during(121ms, PORTB.0)))
#include <avr/interrupt.h>
#include <util/atomic.h>

static volatile uint32_t overflows;
ISR(TIMER0_OVF_vect) { overflows++; }

__attribute__((noinline)) static uint32_t microseconds(void) {
    uint32_t whole;
    uint8_t part;
    ATOMIC_BLOCK(ATOMIC_RESTORESTATE) {
        whole = overflows, part = TCNT0;
        if (TIFR0 & _BV(TOV0) && part < 255) whole++;
    }
    return ((whole << 8) + part) * 4;
}

__attribute__((noinline)) static void wait(uint32_t left) {
    for (uint32_t start = microseconds(); left;)
        if (microseconds() - start >= 1000) left--, start += 1000;
}

int main(void) {
    DDRB = 1;
    TCCR0B = 3;
    TIMSK0 = _BV(TOIE0);
    sei();
    for (;;) {
        PORTB = 1;
        wait(50);
        wait(70);
        PORTB = 0;
        wait(PINC & 63);
    }
}
