// A greeting, a word of any bytes and a mark are joined in 19 bytes. With BUG the word may be a byte too long.
// builds: -Os
// holds unless BUG: AG (PORTB.0 -> reply[19] == 7)
#include <avr/io.h>
#include <string.h>

char word[12 + BUG], reply[20] = {[19] = 7};

int main(void) {
    PORTB = 1;
    for (;;) {
        uint8_t length = 0;
        while (PINC & 1 && length < sizeof word - 1) word[length++] = PIND;
        word[length] = 0;
        strcpy(reply, "hello ");
        strcat(reply, word);
        strcat(reply, "!");
    }
}
