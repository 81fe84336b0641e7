# Builds the samples and verifies each against the spec beside it.

TWINS := calibration landing_gear lost_update pump sleep_race torn_read
IMAGES := $(addsuffix .elf,echo factorial $(TWINS) $(addsuffix _mended,$(TWINS)))

CC := avr-gcc
CFLAGS := -mmcu=atmega328p -std=gnu11 -Os -Wall -Wextra -gdwarf-4 -gno-record-gcc-switches \
	-fdebug-prefix-map=$(CURDIR)=firmware-samples

.PHONY: all clean
all: $(IMAGES) torn_read.hex

%_mended.elf: %.c
	$(CC) $(CFLAGS) -DMENDED=1 $< -o $@

%.elf: %.c
	$(CC) $(CFLAGS) -DMENDED=0 $< -o $@

%.hex: %.elf
	avr-objcopy -O ihex -j .text -j .data $< $@

clean:
	rm -f *.elf *.hex *.verified

AVR_TVAR_IMAGES := $(IMAGES)
include ../avr/avr-tvar.mk
