// A line of any bytes is split into words by strtok. With BUG the zero that ends it may lie behind its 32 bytes.
// builds: -Os
// holds unless BUG: AG (PORTB.0 -> line[32] == 7)
#include <avr/io.h>
#include <string.h>

char line[33] = {[32] = 7};

int main(void) {
    PORTB = 1;
    for (;;) {
        uint8_t length = 0;
        while (PINC & 1 && length < 31 + BUG) line[length++] = PIND;
        line[length] = 0;
        for (char *word = strtok(line, " ,"); word; word = strtok(0, " ,")) {
            while (*word) GPIOR1 = *word++;
        }
    }
}
