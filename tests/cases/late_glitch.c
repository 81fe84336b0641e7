// A pin pulses in each round from a late count on. Another changes a little earlier, so a trial round sees the first pulse.
// fails: AG !PORTB.5
// builds: -Os
#include <avr/io.h>

volatile uint32_t count;

int main(void) {
    for (;;) {
        uint32_t now = ++count;
        PORTC = (now + 5) >> 24 & 0x20;
        PORTB = now >> 24 & 0x20;
        PORTB = 0;
    }
}
