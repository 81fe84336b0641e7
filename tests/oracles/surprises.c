// Firmware in which `work` or a handler takes longer than it seems to, chosen with -D.
#include <avr/interrupt.h>
#include <util/delay.h>

#if defined OPEN_BEFORE_READING
// The request stands until UDR0 is read, so the handler cuts in on itself without end.
ISR(USART_RX_vect, ISR_NOBLOCK) { GPIOR1 = UDR0; }
static void start(void) { UBRR0 = 103, UCSR0B = _BV(RXEN0) | _BV(RXCIE0); }
#elif defined BUFFERED_MATCH
// The old compare value matches just before TOP, and the new one just after it.
ISR(TIMER1_COMPB_vect, ISR_NOBLOCK) { _delay_us(300); }
static void start(void) { OCR1B = 1000, TCCR1A = 3, TCCR1B = 8, OCR1B = 10, TCNT1 = 990, TIMSK1 = 4, TCCR1B = 8 + 3; }
#elif defined WITHOUT_POWER
// The write is lost, so it does not take the request back.
ISR(USART_UDRE_vect) { UDR0 = 1; }
static void start(void) { UBRR0 = 103, UCSR0B = _BV(TXEN0) | _BV(UDRIE0), PRR = _BV(PRUSART0); }
#elif defined OWN_LOW_LEVEL
// What is assumed of the outside world says nothing of a pin that the program drives.
ISR(INT0_vect) {}
static void start(void) { DDRD = _BV(PD2), EIMSK = _BV(INT0); }
#endif

#ifdef CALLED_BY_A_BRANCH
asm(".global work\n.type work, @function\nlong_work: ldi r24, 200\nsez\nbreq work\nwork: nop\n1: dec r24\nbrne 1b\nret");
void work(uint8_t rounds), long_work(void);
static void start(void) { long_work(); }
#else
__attribute__((noinline, noclone)) void work(uint8_t rounds) { _delay_us(100); }
#endif

int main(void) {
    start();
    sei();
    for (;;) work(2);
}
