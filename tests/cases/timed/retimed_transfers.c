// A conversion and a frame that start on a slow clock go on with the fast one.
// holds: AG (PORTB.0 -> within(1ms, !PORTB.0))
#include <avr/io.h>
#include <avr/power.h>

int main(void) {
    UBRR0 = 1000, UCSR0B = _BV(TXEN0), UDR0 = 1;
    clock_prescale_set(clock_div_256);
    ADCSRA = _BV(ADEN) | _BV(ADSC) | 7;
    clock_prescale_set(clock_div_1);
    UBRR0 = 8;
    PORTB = 1;
    loop_until_bit_is_clear(ADCSRA, ADSC);
    loop_until_bit_is_set(UCSR0A, TXC0);
    PORTB = 0;
    for (;;) {}
}
