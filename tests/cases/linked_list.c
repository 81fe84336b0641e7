// A list of up to three nodes is built on the heap and freed again. The heap's end is counted on like an index.
// builds: -Os
// holds: AG !PORTB.0
#include <avr/io.h>
#include <stdlib.h>

struct link {
    struct link *volatile next;
};

int main(void) {
    for (;;) {
        struct link *first = NULL;
        for (uint8_t count = PIND % 4; count; count--) {
            struct link *link = malloc(sizeof *link);
            link->next = first;
            first = link;
        }
        for (struct link *next; first; first = next) {
            next = first->next;
            free(first);
        }
    }
}
