// Correct sharing with a handler: retries, one byte of a number, and a snapshot that is taken off under a lock.
#include <avr/interrupt.h>
#include <util/atomic.h>

volatile uint16_t ticks;
volatile uint8_t pulses;

ISR(INT0_vect) { ticks += 0x81, pulses++; }

int main(void) {
    EIMSK = _BV(INT0);
    sei();
    for (;;) {
        uint16_t earlier, now = ticks;
        do earlier = now, now = ticks;
        while (now != earlier);
        if (now > 1000) PORTB = 1;
        if (ticks & 0x100) PORTB = 2;
        uint8_t seen = pulses;
        PORTD = seen;
        ATOMIC_BLOCK(ATOMIC_RESTORESTATE) pulses -= seen;
    }
}
