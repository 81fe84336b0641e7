// Safe: a 32-bit number has at most ten decimal digits, and nothing but the division says so.
// builds: -Os
// holds: AG !PORTC.0
#include <avr/io.h>
static char text[10];
static char *__attribute__((noinline)) decimal(uint32_t number) {
    char *start = text + sizeof text;
    do {
        if (start == text) PORTC = 1;
        *--start = '0' + number % 10;
    } while (number /= 10);
    return start;
}
int main(void) {
    for (;;) {
        uint32_t reading = 0;
        for (uint8_t i = 0; i < 4; i++) reading = reading << 8 | PIND;
        PORTB = *decimal(reading);
    }
}
