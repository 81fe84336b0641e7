// Correct uses of avr-libc: varargs, text, sorting, the heap, long jumps and the timed sequences.
#include <avr/eeprom.h>
#include <avr/pgmspace.h>
#include <avr/power.h>
#include <avr/wdt.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct point { int x, y, z, weight, spare; };
static jmp_buf escape;
static uint16_t EEMEM setting;

static int sum(int count, ...) {
    va_list rest;
    va_start(rest, count);
    int total = 0;
    while (count--) total += va_arg(rest, int);
    va_end(rest);
    return total;
}

static int order(const void *a, const void *b) { return *(const int *)a - *(const int *)b; }

static __attribute__((noinline)) struct point moved(struct point from) {
    from.x++;
    return from;
}

static __attribute__((noinline)) void give_up(void) { longjmp(escape, 1); }

int main(void) {
    MCUSR = 0;
    wdt_disable();
    clock_prescale_set(clock_div_2);
    char text[20];
    snprintf_P(text, sizeof text, PSTR("%d,%s"), sum(3, 1, 2, PINB & 1), "ok");
    for (char *word = strtok(text, ","); word; word = strtok(NULL, ",")) PORTB = strlen(word);
    int *numbers = calloc(3, sizeof *numbers);
    numbers = realloc(numbers, 4 * sizeof *numbers);
    numbers[3] = -1;
    qsort(numbers, 4, sizeof *numbers, order);
    struct point start = {numbers[0], 2};
    PORTD = moved(start).x + eeprom_read_word(&setting);
    free(numbers);
    if (!setjmp(escape)) give_up();
    for (;;) {}
}
