// TENS times ten channels, each with code and data of its own: it filters a reading, and reports through one ring.
#include <avr/interrupt.h>

static volatile uint8_t ring[32], head, tail;
static volatile uint16_t ticks;

ISR(TIMER0_OVF_vect) { ticks++; }

ISR(USART_UDRE_vect) {
    if (head == tail) UCSR0B &= ~_BV(UDRIE0);
    else UDR0 = ring[tail], tail = (tail + 1) % sizeof ring;
}

static void put(char letter) {
    uint8_t next = (head + 1) % sizeof ring;
    while (next == tail) {}
    ring[head] = letter;
    head = next;
    UCSR0B |= _BV(UDRIE0);
}

static __attribute__((noinline)) void report(uint8_t channel, uint16_t value) {
    put(channel);
    for (uint8_t digit = 0; digit < 4; digit++, value <<= 4) put("0123456789abcdef"[value >> 12]);
}

static __attribute__((noinline)) uint16_t measure(uint8_t pin) {
    ADMUX = pin;
    ADCSRA = _BV(ADEN) | _BV(ADSC);
    while (ADCSRA & _BV(ADSC)) {}
    return ADC;
}

#define DEFINE(n)                                                                \
    static __attribute__((noinline)) void channel_##n(void) {                    \
        static uint16_t history[4], due;                                         \
        static uint8_t at, is_high;                                              \
        cli();                                                                   \
        uint16_t now = ticks, sum = 0;                                           \
        sei();                                                                   \
        if ((int16_t)(now - due) < 0) return;                                    \
        due = now + n;                                                           \
        history[at] = measure(n % 6);                                            \
        if (++at == 4) at = 0;                                                   \
        for (uint8_t index = 0; index < 4; index++) sum += history[index];       \
        if (is_high ? sum < 9 * n : sum > 11 * n) is_high ^= 1, report(n, sum); \
    }
#define CALL(n) channel_##n();
#define TEN(f, n) f(n##0) f(n##1) f(n##2) f(n##3) f(n##4) f(n##5) f(n##6) f(n##7) f(n##8) f(n##9)
#if TENS == 1
#define EACH(f) TEN(f, 10)
#elif TENS == 13
#define EACH(f)                                                                                  \
    TEN(f, 10) TEN(f, 11) TEN(f, 12) TEN(f, 13) TEN(f, 14) TEN(f, 15) TEN(f, 16) TEN(f, 17) TEN(f, 18) \
    TEN(f, 19) TEN(f, 20) TEN(f, 21) TEN(f, 22)
#endif

EACH(DEFINE)

int main(void) {
    UCSR0B = _BV(TXEN0);
    TCCR0B = 3;
    TIMSK0 = _BV(TOIE0);
    for (;;) {
        EACH(CALL)
    }
}
