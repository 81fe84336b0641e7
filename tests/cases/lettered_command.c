// Commands are a letter and a number, and an edge on a stop pin ends their use for good. With BUG, `Q` does not
// check its number.
// builds: -Os
// holds unless BUG: AG !PORTB.0
#include <avr/interrupt.h>

static volatile uint8_t letter, number, is_complete, has_stopped;

ISR(PCINT1_vect) { has_stopped = 1; }

ISR(USART_RX_vect) {
    uint8_t byte = UDR0;
    if (is_complete) return;
    if (byte == '\n') is_complete = 1;
    else if (byte >= 'A') letter = byte, number = 0;
    else number = 10 * number + (byte & 15);
}

int main(void) {
    UCSR0B = _BV(RXEN0) | _BV(RXCIE0);
    PCMSK1 = 1;
    PCICR = _BV(PCIE1);
    sei();
    for (;; is_complete = 0) {
        while (!is_complete) {}
        for (volatile uint16_t settling = 0; settling < 20000; settling++) {}
        uint8_t slot = number;
        if (has_stopped || letter * 7 % 256 != 'Q' * 7 % 256 || (!BUG && slot >= 8)) continue;
        if (slot >= 8) PORTB = 1;
    }
}
