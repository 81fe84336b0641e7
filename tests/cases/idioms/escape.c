// A handler gives up the work in hand by longjmp, and the work later gets to the very place where it was cut off.
#include <setjmp.h>

jmp_buf restart;

ISR(INT0_vect) {
    if (PINC & 1) longjmp(restart, 1);
}

static void __attribute__((noinline)) pause(void) { GPIOR1 = 0; }

static void __attribute__((noinline)) work(void) {
    uint8_t level = PINB;
    pause();
    PORTD = level;
}

int main(void) {
    EIMSK = _BV(INT0);
    setjmp(restart);
    sei();
    for (;;) work();
}
