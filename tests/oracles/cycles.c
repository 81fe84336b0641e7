// Firmware that counts on PORTB each time that something has ended, chosen with -D. It stops at 0xFF.
#define F_CPU 16000000UL
#include <avr/interrupt.h>
#include <avr/pgmspace.h>
#include <avr/sleep.h>
#include <stdlib.h>
#include <util/delay.h>

#if defined INSTRUCTIONS
static const uint8_t table[] PROGMEM = {3, 1, 4, 1, 5, 9, 2, 6};
static volatile float seen = 1.5f;
static char text[12];
static void start(void) {}
static void wait(void) { seen = seen * 1.25f + pgm_read_byte(&table[PORTB & 7]), ltoa(seen * PORTB, text, 10), _delay_us(7); }
#elif defined MODE
// TIMER is 0, 1 or 2, MODE the waveform generation mode, and FLAG the bit that is waited for.
#define GLUE(a, n, b) a##n##b
#define OWN(a, n, b) GLUE(a, n, b)
static void start(void) {
    OWN(OCR, TIMER, A) = 150, OWN(OCR, TIMER, B) = 70;
    OWN(TCCR, TIMER, A) = MODE & 3, OWN(TCCR, TIMER, B) = MODE >> 2 << 3;
    if (TIMER == 1) ICR1 = 200;
    OWN(TCCR, TIMER, B) |= SELECT;
}
static void wait(void) {
    loop_until_bit_is_set(OWN(TIFR, TIMER, ), FLAG);
    OWN(TIFR, TIMER, ) = _BV(FLAG);
}
#elif defined HANDLER
ISR(TIMER0_OVF_vect) { _delay_us(5); }
static void start(void) { TCCR0B = 1, TIMSK0 = _BV(TOIE0); sei(); }
static void wait(void) { _delay_us(100); }
#elif defined SERIAL
static void start(void) { UBRR0 = 7, UCSR0B = _BV(TXEN0); }
static void wait(void) {
    UDR0 = 'x';
    loop_until_bit_is_set(UCSR0A, TXC0);
    UCSR0A = _BV(TXC0);
}
#elif defined ANALOG
static void start(void) { ADMUX = _BV(REFS0), ADCSRA = _BV(ADEN) | 4; }
static void wait(void) {
    ADCSRA |= _BV(ADSC);
    loop_until_bit_is_clear(ADCSRA, ADSC);
}
#endif

int main(void) {
    DDRB = 0xFF;
    start();
    for (uint8_t count = 1; count <= 20; count++) wait(), PORTB = count;
    PORTB = 0xFF;
    for (;;) {}
}
