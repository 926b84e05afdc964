# SPDX-License-Identifier: GPL-2.0 OR MIT
#
# Builds sdaftr.ko. Pass the variables that built the kernel too, such as LLVM=1 and RUSTC.

KDIR ?= /lib/modules/$(shell uname -r)/build

.PHONY: modules modules_install clean check-kernel

modules modules_install: check-kernel
	$(MAKE) -C $(KDIR) M=$(CURDIR) $@

clean:
	$(MAKE) -C $(KDIR) M=$(CURDIR) clean

check-kernel:
	@test -e $(KDIR)/.config || \
		{ echo "$(KDIR) is not a configured kernel tree: set KDIR"; exit 1; } >&2
	@for option in RUST=y NETFILTER=y 'IPV6=[ym]'; do \
		grep -qx "CONFIG_$$option" $(KDIR)/.config || \
		{ echo "the kernel in $(KDIR) lacks CONFIG_$$option: see docs/building.md"; exit 1; } >&2; \
	done
	@test -e $(KDIR)/rust/libkernel.rmeta || \
		{ echo "$(KDIR) lacks the kernel's Rust metadata: see docs/building.md"; exit 1; } >&2
