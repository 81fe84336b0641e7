// Five commands in one order leave the kind of one message with the length of the next, which is zero.
// builds: -Os
// check fails if BUG: bad-access
#include <avr/io.h>

volatile uint8_t kind, length, text[8], is_open;

int main(void) {
    UCSR0B = _BV(RXEN0);
    for (;;) {
        while (!(UCSR0A & _BV(RXC0))) {}
        uint8_t byte = UDR0;
        if (byte == 0xA5) is_open = 1, length = 0;
        else if (!is_open) kind = 0;
        else if (byte == 0x3C) kind = byte, length = 1;
        else if (byte != 0x5A) kind = is_open = 0;
        else {
            is_open = 0;
            if (kind == 0x3C && (BUG || length)) PORTD = text[(uint16_t)(length - 1) >> 4];
        }
    }
}
