/* A store that changes no byte which a handler could see half written, and a handler that changes only that byte. */
volatile uint16_t level = 0x0120;

ISR(INT0_vect) {
    if (level == 0x0120) level = 0x0121;
}

int main(void) {
    EIMSK = _BV(INT0);
    sei();
    for (;;) level = 0x0120;
}
