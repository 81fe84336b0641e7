// Correct addresses that look wrong: folded offsets, ends of arrays, numbers near addresses, and indexed registers.
#include <avr/io.h>

volatile uint8_t small, days[12] = {31, 28, 31}, left[8], right[8], letters[26];
volatile int base = 300;
struct flags { uint8_t unset : 3, level : 5; };

static __attribute__((noinline)) void mark(volatile uint8_t *cell) { *cell = 1; }

static __attribute__((noinline)) void show(volatile struct flags *flags) {
    if (flags->level > 2) PORTB = 1;
}

int main(void) {
    for (;;) {
        uint8_t key = PINC;
        if (key >= 1 && key <= 12) small = days[key - 1];
        if (key >= 'a' && key <= 'z') letters[key - 'a']++;
        for (volatile uint8_t *end = left + sizeof left; end != left;) *--end = key;
        int index = base + (key & 3);
        mark(left + (index - 298));
        mark(right + (index - 298));
        (&PORTB)[3 * (key & 1)] = 0;
        struct flags flags;
        flags.level = key & 7;
        show(&flags);
    }
}
