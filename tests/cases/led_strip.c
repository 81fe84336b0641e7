// Nested loops fill and send three bytes for each of 60 pixels, through one function that takes a 16-bit number.
// builds: -Os
// check fails if BUG: bad-access
#include <avr/io.h>

static uint8_t pixels[180];

static __attribute__((noinline)) void paint(uint16_t pixel, uint8_t level) {
    if (!BUG && pixel >= 60) return;
    for (uint8_t colour = 0; colour < 3; colour++) pixels[3 * pixel + colour] = level >> colour;
}

int main(void) {
    for (;;) {
        for (uint8_t pixel = 0; pixel < 60; pixel += 3) paint(pixel, PINC);
        paint(PIND << 4, 0);
        for (uint8_t *byte = pixels; byte < pixels + sizeof pixels; byte++) PORTB = *byte;
    }
}
