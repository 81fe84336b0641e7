// A packet's first byte says how long it is. The index is bounded only by that length, and the type only by a mask.
// A long packet is sent on by a walk up to its end. The faulty build takes one byte too many.
// builds: -Os -O2
// holds unless BUG: AG !PORTB.0
#include <avr/io.h>

struct {
    uint8_t header[3], body[100];
    volatile uint8_t fence;
    uint16_t index, expected, length;
} packet;

static uint8_t receive(void) {
    while (!(UCSR0A & _BV(RXC0))) {}
    return UDR0;
}

static uint8_t __attribute__((noinline, noclone)) type_of(uint8_t status) {
    if (status < 0x80) return 0;
    return status < 0xF0 ? status & 0xF0 : status;
}

static void __attribute__((noinline, noclone)) send(uint8_t byte) {
    while (!(UCSR0A & _BV(UDRE0))) {}
    UDR0 = byte;
}

int main(void) {
    UCSR0B = _BV(RXEN0) | _BV(TXEN0);
    for (;;) {
        asm volatile("" ::: "memory");
        if (packet.fence) PORTB = 1;
        uint8_t byte = receive();
        if (packet.index == 0) {
            packet.header[0] = byte;
            uint8_t type = type_of(byte);
            if (type == 0x90) packet.expected = 3;
            else if (type == 0xC0) packet.expected = 2;
            else if (type == 0xF0) packet.expected = sizeof packet.body + BUG;
            else continue;
            packet.index = 1;
            continue;
        }
        if (packet.header[0] == 0xF0) packet.body[packet.index] = byte;
        else packet.header[packet.index] = byte;
        if (packet.index < packet.expected - 1) {
            packet.index++;
            continue;
        }
        packet.length = packet.index + 1;
        packet.index = packet.expected = 0;
        if (packet.header[0] == 0xF0)
            for (uint8_t *next = packet.body; next != packet.body + packet.length; next++) send(*next);
    }
}
