// Twelve indices that wrap by themselves have 244 million combinations, and no proof needs to tell them apart.
// builds: -Os
#include <avr/io.h>

#define LOG(n)                               \
    if (PINC & 1) {                          \
        static volatile uint16_t history[5]; \
        static uint8_t at;                   \
        history[at] = PIND + n;              \
        if (++at == 5) at = 0;               \
    }

int main(void) {
    for (;;) {
        LOG(0) LOG(1) LOG(2) LOG(3) LOG(4) LOG(5) LOG(6) LOG(7) LOG(8) LOG(9) LOG(10) LOG(11)
    }
}
