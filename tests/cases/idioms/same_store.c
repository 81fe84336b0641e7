// The high byte never changes, so a handler that cuts into the store sees no mixed value and leaves none.
volatile uint16_t level = 0x0120;

ISR(INT0_vect) {
    if (level == 0x0120) level = 0x0121;
}

int main(void) {
    EIMSK = _BV(INT0);
    sei();
    for (;;) level = 0x0120;
}
