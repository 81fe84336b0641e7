// Blinks ten times, a second for each, beside a tick of about a millisecond, and then sets PORTB.0. It waits by counting
// cycles, by looking at the ticks as a sketch does with millis(), or at the timer's counter too as Arduino's delay() does.
#define F_CPU 16000000UL
#include <avr/interrupt.h>
#include <util/atomic.h>
#include <util/delay.h>

static volatile uint32_t ticks;

ISR(TIMER0_OVF_vect) { ticks++; }

// In counts of the timer, of which a tick has 256.
__attribute__((noinline, unused)) static uint32_t now(void) {
    uint32_t whole;
    uint8_t part = 0;
    ATOMIC_BLOCK(ATOMIC_RESTORESTATE) {
        whole = ticks;
#ifdef WAIT_ON_COUNTER
        part = TCNT0;
        if (TIFR0 & _BV(TOV0) && part < 255) whole++;
#endif
    }
    return whole << 8 | part;
}

static void wait_half_a_second(void) {
#ifdef WAIT_ON_CYCLES
    _delay_ms(500);
#else
    for (uint32_t start = now(); now() - start < 125000;) {}
#endif
}

int main(void) {
    DDRB = _BV(PB5) | _BV(PB0);
    TCCR0B = _BV(CS01) | _BV(CS00);
    TIMSK0 = _BV(TOIE0);
    sei();
    for (uint8_t edges = 0; edges < 20; edges++) {
        PINB = _BV(PB5);
        wait_half_a_second();
    }
    PORTB = _BV(PB0);
    for (;;) {}
}
