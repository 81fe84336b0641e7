// A reset clears the ports at once, and the 65 ms until the first instruction come after that.
// holds: EF (MCUSR.WDRF && !PORTB.0)
// fails: AG (PORTB.0 -> within(15ms, !PORTB.0))
#include <avr/io.h>
#include <avr/wdt.h>

int main(void) {
    wdt_enable(WDTO_15MS);
    PORTB = 1;
    for (;;) {}
}
