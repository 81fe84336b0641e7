// Runs a flash image on simavr at 16 MHz, with nothing happening outside, once for each value of some input bits.
// usage: cycle_run FLASH.bin CYCLES BITS   Each change of PORTB prints the input, the cycle after it, and the new value.
// The low byte of the input is on PIND, and the high byte on PINC. A run ends early where PORTB becomes 0xFF.
#include <simavr/sim_avr.h>
#include <stdio.h>
#include <stdlib.h>

enum { PORTB = 0x25, PIND = 0x29, PINC = 0x26 };

static void never_wait(avr_t *cpu, avr_cycle_count_t cycles) { (void)cpu, (void)cycles; }

int main(int argc, char **argv) {
    if (argc != 4) return 2;
    avr_t *cpu = avr_make_mcu_by_name("atmega328p");
    avr_init(cpu);
    cpu->frequency = 16000000, cpu->vcc = cpu->avcc = cpu->aref = 5000, cpu->sleep = never_wait;
    cpu->codeend = fread(cpu->flash, 1, 0x8000, fopen(argv[1], "rb"));
    for (long input = 0; input < 1L << atoi(argv[3]); input++) {
        avr_reset(cpu);
        avr_cycle_count_t start = cpu->cycle;
        cpu->data[PIND] = input, cpu->data[PINC] = input >> 8, cpu->data[PORTB] = 0;
        for (uint8_t shown = 0; cpu->cycle - start < strtoull(argv[2], NULL, 10) && shown != 0xFF;) {
            avr_run(cpu);
            if (cpu->data[PORTB] != shown) printf("= %ld %llu %u\n", input, (unsigned long long)(cpu->cycle - start), shown = cpu->data[PORTB]);
        }
    }
}
