// Safe: one of sixteen records of 32 bytes is cleared, but only if a search has chosen one.
// builds: -Os
#include <avr/io.h>
static struct {
    struct { uint8_t bytes[32]; } records[16];
    volatile uint8_t *lamp;
} store;
int main(void) {
    store.lamp = &PORTB;
    for (;;) {
        volatile uint8_t chosen;
        volatile uint8_t is_found = 0;
        while (PINB & 1) {
            chosen = PINC & 15;
            is_found = 1;
        }
        if (is_found) {
            volatile uint8_t *bytes = store.records[chosen].bytes;
            for (uint8_t i = 0; i < 32; i++) bytes[i] = PIND;
        }
        *store.lamp ^= 1;
    }
}
