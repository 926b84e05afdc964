# SPDX-License-Identifier: GPL-2.0 OR MIT
#
# Builds testnic.ko for the running kernel. scripts/vm builds its own.

KDIR ?= /lib/modules/$(shell uname -r)/build

.PHONY: modules clean

modules clean:
	$(MAKE) -C $(KDIR) M=$(CURDIR) $@
