// A gauge that relies on its sensor's range and on a rocker switch, beside a tick. BUG reads the wrong channel.
// assume: analog(A0) <= 900
// assume: !(input(D2) && input(A3))
// holds unless BUG: AG (at(show) -> level <= 900)
// holds unless BUG: AG needle <= 225
// holds: AG !(high(D8) && high(D9))
// fails: AG needle < 225
#include <avr/interrupt.h>
#include <avr/io.h>

volatile uint32_t ticks;
volatile uint16_t level;
volatile uint8_t needle;

ISR(TIMER0_OVF_vect) { ticks++; }

__attribute__((noinline)) uint16_t analog_read(uint8_t channel) {
    ADMUX = 1 << REFS0 | channel;
    ADCSRA |= 1 << ADSC;
    while (ADCSRA & 1 << ADSC) {}
    return ADC;
}

__attribute__((noinline)) void show(void) { needle = level >> 2; }

int main(void) {
    ADCSRA = 1 << ADEN | 7;
    TCCR0B = 3;
    TIMSK0 = 1 << TOIE0;
    DDRB = 3;
    sei();
    for (;;) {
        level = analog_read(BUG);
        show();
        if (PIND & 1 << PD2) {
            PORTB = PINC & 1 << PC3 ? 3 : 1;
        } else {
            PORTB = PINC & 1 << PC3 ? 2 : 0;
        }
    }
}
