// Pointers that lie at the edge of a local, or that an optimiser works out from its neighbour's.
#include <string.h>

volatile uint8_t sink;

__attribute__((noinline, noclone)) static void send_backwards(const uint8_t *end, uint8_t count) {
    while (count--) sink = *--end;
}

__attribute__((noinline, noclone)) static void clear(uint8_t *bytes, uint8_t count) { memset(bytes, 0, count); }

__attribute__((noinline, noclone)) static void work(uint8_t at) {
    uint8_t first[6], second[6], third[6];
    uint32_t number = at;
    int index = at;
    clear(first, sizeof first), clear(second, sizeof second), clear(third, sizeof third);
    send_backwards(first + sizeof first, sizeof first);
    send_backwards(second + sizeof second, sizeof second);
    send_backwards((uint8_t *)(&number + 1), sizeof number);
    for (uint8_t *end = third + sizeof third; end > third;) sink = *--end;
    sink = *(&second[index] - 1) + (first + sizeof first)[-index] + third[index - 1];
    for (uint8_t i = 0; i < 6; i++) first[i] = second[i] + third[i] + sink;
    { uint8_t narrow[2]; clear(narrow, sizeof narrow); }
    clear((uint8_t[20]){sink}, 20);
    { uint8_t wide[12]; clear(wide, sizeof wide); }
    send_backwards(first + 1, 1);
}

int main(void) {
    for (;;) work(1 + (PINB & 3));
}
