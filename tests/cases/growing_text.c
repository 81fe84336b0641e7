// Safe: a text on the heap grows by a byte until the heap is full, and is sent whole after each.
// builds: -Os
#include <avr/io.h>
#include <stdlib.h>
static char *text;
static size_t length;
static void __attribute__((noinline, noclone)) send(const char *from, size_t count) {
    for (size_t i = 0; i != count; i++) {
        while (!(UCSR0A & _BV(UDRE0))) {}
        UDR0 = from[i];
    }
}
int main(void) {
    UCSR0B = _BV(TXEN0);
    for (;;) {
        char *longer = realloc(text, length + 1);
        if (longer) {
            text = longer;
            text[length++] = PIND;
        }
        send(text, length);
    }
}
