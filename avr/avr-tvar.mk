# Verifies firmware after every build. Add this line at the end of an avr-gcc makefile:
#
#     include avr-tvar.mk
#
# The default goal then also runs avr-tvar, and fails for as long as a check or a property does. `make verify` runs
# it alone. Set any of these before the include:
#
#     AVR_TVAR_IMAGES  the images; $(TARGET).elf by default, or the one that arduino-mk builds
#     AVR_TVAR_SPEC    one spec for all of them; by default each has the .toml file beside it, if there is one
#     AVR_TVAR_FLAGS   more flags, such as --timeout 2m
#     AVR_TVAR_GOAL    the goal that is to verify; the default goal by default
#     AVR_TVAR         the program

AVR_TVAR ?= avr-tvar
# arduino-mk builds in a folder of its own, and the spec lies beside the sketch.
ifneq ($(and $(ARDMK_DIR),$(TARGET_ELF),$(if $(AVR_TVAR_IMAGES),,unset)),)
AVR_TVAR_IMAGES := $(TARGET_ELF)
AVR_TVAR_SPEC ?= $(wildcard $(LOCAL_INO_SRCS:.ino=.toml))
endif
AVR_TVAR_IMAGES ?= $(if $(TARGET),$(TARGET:.elf=).elf)
AVR_TVAR_GOAL ?= $(.DEFAULT_GOAL)
avr_tvar_goal := $(AVR_TVAR_GOAL)
avr_tvar_stamps := $(addsuffix .verified,$(AVR_TVAR_IMAGES))

ifeq ($(strip $(AVR_TVAR_IMAGES)),)
$(error avr-tvar.mk: set AVR_TVAR_IMAGES to the ELF files to verify, before the include)
endif
ifneq ($(findstring ;,$(AVR_TVAR_IMAGES) $(AVR_TVAR_SPEC)),)
$(error avr-tvar.mk: make would run what follows the `;` in the name of an image or a spec; rename the file)
endif
ifeq ($(avr_tvar_goal),)
$(error avr-tvar.mk: put the include after the makefile's first rule, or set AVR_TVAR_GOAL)
endif

# A goal that is a file would be rebuilt whenever a stamp is newer, or be a prerequisite of itself. So for a plain
# `make`, a goal of our own comes first.
.PHONY: verify avr-tvar-all
verify: $(avr_tvar_stamps)
avr-tvar-all: $(avr_tvar_goal) verify
.DEFAULT_GOAL := $(if $(filter $(avr_tvar_goal),$(.DEFAULT_GOAL)),avr-tvar-all,$(.DEFAULT_GOAL))
$(filter-out $(AVR_TVAR_IMAGES) %.elf %.hex %.bin,$(avr_tvar_goal)): $(avr_tvar_stamps)

avr_tvar_quote = '$(subst ','\'',$(1))'
# These two are of the image $*. `wildcard` reads `~` and `\ ` in a name as a rule does.
avr_tvar_spec = $(if $(AVR_TVAR_SPEC),$(or $(wildcard $(AVR_TVAR_SPEC)),$(AVR_TVAR_SPEC)),$(basename $*).toml)
avr_tvar_command = $(AVR_TVAR) verify --quiet $(call avr_tvar_quote,$(patsubst -%,./-%,$<)) \
	$(if $(AVR_TVAR_SPEC),--spec=$(call avr_tvar_quote,$(avr_tvar_spec))) $(AVR_TVAR_FLAGS)

# A stamp holds a checksum of the command, the image and the spec that passed, since dates show no change of flags and
# no older file. It is written only after a pass, so a failure comes back with the next `make`.
avr_tvar_checksum = $(shell { printf %s $(call avr_tvar_quote,$(avr_tvar_command)); \
	cksum -- $(call avr_tvar_quote,$<) $(call avr_tvar_quote,$(avr_tvar_spec)); } 2>/dev/null | cksum | tr -c '0-9\n' -)
avr_tvar_passed = $(filter $(avr_tvar_checksum),$(shell cat -- $(call avr_tvar_quote,$@) 2>/dev/null))
define avr_tvar_recipe
@rm -f -- $(call avr_tvar_quote,$@)
$(avr_tvar_command)
@echo $(avr_tvar_checksum) > $(call avr_tvar_quote,$@)
endef

.PHONY: avr-tvar-always
$(avr_tvar_stamps): %.verified: % avr-tvar-always
	$(if $(or $(filter-out avr-tvar-always,$?),$(if $(avr_tvar_passed),,changed)),$(avr_tvar_recipe))

# The names stay in variables here, or `eval` would read a `$` or a `#` in them.
avr_tvar_rule = $$(avr_tvar_image).verified: $$(or $$(AVR_TVAR_SPEC),$$(wildcard $$(basename $$(avr_tvar_image)).toml))
$(foreach avr_tvar_image,$(AVR_TVAR_IMAGES),$(eval $(avr_tvar_rule)))
