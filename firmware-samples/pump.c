// A button starts a pump, and a tick of 100 ms stops it after nine seconds. It may never run for more than ten.
// The fault: a button that is held, or stuck, starts the nine seconds afresh again and again.
#include <avr/interrupt.h>
#include <avr/wdt.h>

volatile uint8_t ticks_left;

ISR(TIMER1_COMPA_vect) {
    if (ticks_left && --ticks_left == 0) PORTB &= ~_BV(PB0);
}

static void start_pump(void) {
    cli();
    ticks_left = 90;
    PORTB |= _BV(PB0);
    sei();
}

int main(void) {
    DDRB = _BV(PB0);
    OCR1A = 24999;
    TCCR1B = _BV(WGM12) | _BV(CS11) | _BV(CS10);
    TIMSK1 = _BV(OCIE1A);
    wdt_enable(WDTO_120MS);
    sei();
    for (;;) {
        wdt_reset();
        if (bit_is_clear(PIND, PD2) && (!MENDED || bit_is_clear(PORTB, PB0))) start_pump();
    }
}
