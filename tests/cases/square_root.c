// Safe: the library's square root shifts a bit through the zero register, and only its count leaves that zero again.
// builds: -Os
#include <avr/io.h>
#include <math.h>
static volatile uint8_t history[8], *volatile log_start = history;
int main(void) {
    for (;;) {
        uint8_t root = sqrt(PIND);
        log_start[PINB & 7] = root;
    }
}
