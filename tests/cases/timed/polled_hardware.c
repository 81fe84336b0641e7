// A conversion of up to 26 clocks of 8 us, up to three frames of 1.04 ms (the proof cannot tell that the
// transmitter is idle), and a write to the EEPROM of up to 3.9 ms.
// holds: AG (PORTB.0 -> within(210us, !PORTB.0))
// fails: AG (PORTB.0 -> within(190us, !PORTB.0))
// holds: AG (PORTB.1 -> within(3500us, !PORTB.1))
// fails: AG (PORTB.1 -> within(1ms, !PORTB.1))
// holds: AG (PORTB.2 -> within(8ms, !PORTB.2))
// fails: AG (PORTB.2 -> within(3ms, !PORTB.2))
#include <avr/eeprom.h>
#include <avr/io.h>

int main(void) {
    DDRB = 7;
    ADCSRA = _BV(ADEN) | 7;
    UBRR0 = 103;
    UCSR0B = _BV(TXEN0);
    for (;;) {
        PORTB = 1;
        ADCSRA |= _BV(ADSC);
        loop_until_bit_is_clear(ADCSRA, ADSC);
        PORTB = 2;
        UCSR0A = _BV(TXC0), UDR0 = 'x';
        loop_until_bit_is_set(UCSR0A, TXC0);
        PORTB = 4;
        eeprom_write_byte(0, ADCL);
        eeprom_busy_wait();
        PORTB = 0;
    }
}
