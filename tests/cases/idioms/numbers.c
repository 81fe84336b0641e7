// Indices that count back from an array's end, and numbers that are by chance the address of an array.
#include <avr/io.h>

volatile uint8_t first[8] = {1}, second[8] = {2}, third[8] = {3};
volatile int16_t index;

__attribute__((noinline)) int16_t biased(int16_t number) { return number + 0x108; }

int main(void) {
    for (;;) {
        index = -1 - (PINB & 7);
        PORTB = first[8 + index] + second[8 + index] + third[8 + index];
        index = biased(PINB & 7);
        PORTB = first[index - 0x108] + third[index - 0x108];
    }
}
