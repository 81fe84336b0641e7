// A timer's handler swaps two stacks. Each task may be cut in on between a comparison and its branch.
// builds: -Os
// holds unless BUG: AG !(PORTB.0 && PORTB.1)
#include <avr/interrupt.h>

uint8_t second_stack[96];
uint8_t *volatile parked;
volatile uint8_t owner;

ISR(TIMER2_OVF_vect, ISR_NAKED) {
    asm("push r24\n in r24, __SREG__\n"
        ".irp n,24,25,18,19,28,29,30,31,0\n push r\\n\n .endr\n"
        "lds r30, parked\n lds r31, parked+1\n in r24, __SP_L__\n in r25, __SP_H__\n"
        "sts parked, r24\n sts parked+1, r25\n out __SP_H__, r31\n out __SP_L__, r30\n"
        ".irp n,0,31,30,29,28,19,18,25,24\n pop r\\n\n .endr\n"
        "out __SREG__, r24\n pop r24\n reti");
}

#define TASK(me)                                                          \
    for (;;) {                                                            \
        volatile uint8_t samples[6];                                      \
        for (uint8_t i = 0; i < sizeof samples; i++) samples[i] = PINC;   \
        while (!BUG && owner != me) {}                                    \
        PORTB |= _BV(me);                                                 \
        PORTB &= ~_BV(me);                                                \
        owner = !me;                                                      \
    }

static void second(void) { TASK(1) }

int main(void) {
    second_stack[95] = (uint16_t)second;
    second_stack[94] = (uint16_t)second >> 8;
    parked = second_stack + 93 - 10;
    DDRB = 3;
    TCCR2B = 4;
    TIMSK2 = _BV(TOIE2);
    sei();
    TASK(0)
}
