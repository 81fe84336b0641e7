// Five handlers let one another in, each with its own source off. With BUG the last leaves its own on.
// builds: -Os
// check fails if BUG: stack-overflow
// holds: AG stack_depth < 60
#include <avr/interrupt.h>

volatile uint8_t counts[5];

#define NESTING(vector, mask, index)       \
    ISR(vector) {                          \
        if (!BUG || index != 4) mask = 0;  \
        sei();                             \
        counts[index]++;                   \
        cli();                             \
        mask = 1;                          \
    }

NESTING(TIMER0_OVF_vect, TIMSK0, 0)
NESTING(TIMER1_OVF_vect, TIMSK1, 1)
NESTING(TIMER2_OVF_vect, TIMSK2, 2)
NESTING(INT0_vect, EIMSK, 3)
NESTING(PCINT0_vect, PCICR, 4)

int main(void) {
    TCCR0B = TCCR1B = TCCR2B = 3;
    PCMSK0 = TIMSK0 = TIMSK1 = TIMSK2 = EIMSK = PCICR = 1;
    sei();
    for (;;) PORTB = counts[0];
}
