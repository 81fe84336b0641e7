// A handler drains a ring at 9600 baud, and three bytes have to go into it. With BUG, one input in 256 turns the
// interrupt off.
// holds unless BUG: AG (PORTB.0 -> within(4ms, !PORTB.0))
// fails: AG (PORTB.0 -> within(2ms, !PORTB.0))
#include <avr/interrupt.h>
#include <util/atomic.h>

static volatile uint8_t ring[16], head, tail;

ISR(USART_UDRE_vect) {
    UDR0 = ring[tail];
    tail = (tail + 1) % sizeof ring;
    if (tail == head) UCSR0B = _BV(TXEN0);
}

static void put(uint8_t byte) {
    uint8_t next = (head + 1) % sizeof ring;
    while (next == tail) {}
    ring[head] = byte;
    ATOMIC_BLOCK(ATOMIC_RESTORESTATE) head = next, UCSR0B = _BV(TXEN0) | _BV(UDRIE0);
}

int main(void) {
    DDRB = 1;
    UBRR0 = 103;
    UCSR0B = _BV(TXEN0);
    sei();
    for (;;) {
        if (BUG && PIND == 0xFF) UCSR0B = _BV(TXEN0);
        PORTB = 1;
        for (uint8_t count = 0; count < 3; count++) put(count);
        PORTB = 0;
    }
}
