// Optimised code that keeps a plain number in its frame, as otherwise only unoptimised code does.
#include <string.h>

volatile uint8_t sink, one = 1;

__attribute__((noinline, noclone)) static void with_punned_number(void) {
    uint8_t long_row[6], short_row[4];
    uint32_t number = one;
    ((uint8_t *)&number)[1] = 1;
    memset(long_row, 0, sizeof long_row);
    memset(short_row, 0, sizeof short_row);
    memcpy(short_row, long_row, sizeof short_row);
    sink = long_row[one], sink = short_row[one], sink = number;
}

__attribute__((noinline, noclone)) static void with_parameter_on_the_stack(int first, ...) {
    uint8_t few[3], fewer[2], bytes[17];
    uint16_t words[8];
    memset(few, 0, sizeof few);
    memset(fewer, 0, sizeof fewer);
    for (int i = 7; i >= 0; i--) words[i] = sink;
    for (uint8_t i = 0; i < 17; i++) bytes[i] = sink;
    memcpy(few, fewer, sizeof fewer);
    for (int i = 48; i < 51; i++) bytes[i - 48] = few[i - 48] + sink;
    sink = few[one], sink = fewer[one], sink = words[one], sink = bytes[one];
}

int main(void) {
    with_punned_number();
    with_parameter_on_the_stack(1);
    for (;;) {}
}
