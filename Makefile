# SPDX-License-Identifier: GPL-2.0 OR MIT
#
# docs/installing.md describes the targets.

KDIR ?= /lib/modules/$(shell uname -r)/build
PREFIX ?= /usr/local
CARGO_TARGET_DIR ?= target
BUNDLE_TREE ?= $(CARGO_TARGET_DIR)/bundle

version = $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
program = $(CARGO_TARGET_DIR)/release/sdaftr
agent = $(CARGO_TARGET_DIR)/release/sdb4
portal = $(CARGO_TARGET_DIR)/release/sdaftr-portal
prefix = $(DESTDIR)$(PREFIX)
share = $(prefix)/share
units ?= $(PREFIX)/lib/systemd/system
zsh_completions ?= $(PREFIX)/share/zsh/site-functions
dkms_source = $(DESTDIR)/usr/src/sdaftr-$(version)

.PHONY: modules modules_install clean tools install install-dkms install-portal install-sdb4

# A kernel without usable Rust metadata gets a stand-in that has it.
modules:
	@toolchain=$$(packaging/toolchain $(KDIR)) && export $$toolchain && tree=$(KDIR) && \
	if [ -n "$$BUNDLE_FROM" ]; then tree=$(BUNDLE_TREE) && packaging/bundle/prepare $(KDIR) $$tree; fi && \
	$(MAKE) -C $$tree M=$(CURDIR) $$toolchain $@

modules_install clean:
	$(MAKE) -C $(KDIR) M=$(CURDIR) $@

tools:
	cargo build --release --locked --target-dir $(CARGO_TARGET_DIR)

# It builds nothing, so that cargo never runs as root.
install:
	@test -x $(program) || { echo "$(program) is missing: run \`make tools\` first" >&2; exit 1; }
	@command -v lowdown >/dev/null || { echo "lowdown is needed for sdaftr.toml(5)" >&2; exit 1; }
	install -D -t $(prefix)/sbin $(program)
	install -d $(share)/man/man5 $(share)/bash-completion/completions $(DESTDIR)$(zsh_completions) \
		$(share)/fish/vendor_completions.d $(DESTDIR)$(units)
	umask 022 && $(program) manual $(share)/man/man8
	umask 022 && packaging/file-manual sdaftr.toml $(version) >$(share)/man/man5/sdaftr.toml.5
	umask 022 && $(program) completions bash >$(share)/bash-completion/completions/sdaftr
	umask 022 && $(program) completions zsh >$(DESTDIR)$(zsh_completions)/_sdaftr
	umask 022 && $(program) completions fish >$(share)/fish/vendor_completions.d/sdaftr.fish
	umask 022 && sed 's|/usr/sbin/|$(PREFIX)/sbin/|' packaging/sdaftr.service >$(DESTDIR)$(units)/sdaftr.service
	install -D -m 644 packaging/sdaftr.sysusers $(prefix)/lib/sysusers.d/sdaftr.conf
	install -D -m 644 -t $(share)/doc/sdaftr README.md CHANGELOG.md CONTRIBUTING.md docs/*.*
	sed -Ei -e 's,\]\((docs|\.\.)/,](,g' \
		-e 's,\[([^][]+)\]\(((compat/|module/|userspace/|LICENSE-)[^)]*)\),\1 (*\2* in the source),g' $(share)/doc/sdaftr/*.md
	install -D -m 644 -t $(share)/doc/sdaftr/examples examples/*.*
	install -D -m 644 -t $(share)/doc/sdaftr/examples/freeradius examples/freeradius/*

install-sdb4:
	@test -x $(agent) || { echo "$(agent) is missing: run \`make tools\` first" >&2; exit 1; }
	@command -v lowdown >/dev/null || { echo "lowdown is needed for sdb4(8)" >&2; exit 1; }
	install -D -t $(prefix)/sbin $(agent)
	install -d $(share)/man/man8 $(DESTDIR)$(units)
	umask 022 && packaging/file-manual sdb4 $(version) >$(share)/man/man8/sdb4.8
	umask 022 && sed 's|/usr/sbin/|$(PREFIX)/sbin/|' packaging/sdb4.service >$(DESTDIR)$(units)/sdb4.service

install-portal:
	@test -x $(portal) || { echo "$(portal) is missing: run \`make tools\` first" >&2; exit 1; }
	@command -v lowdown >/dev/null || { echo "lowdown is needed for sdaftr-portal(8)" >&2; exit 1; }
	install -D -t $(prefix)/sbin $(portal)
	install -d $(share)/man/man8 $(DESTDIR)$(units)
	umask 022 && packaging/file-manual sdaftr-portal $(version) >$(share)/man/man8/sdaftr-portal.8
	umask 022 && sed 's|/usr/sbin/|$(PREFIX)/sbin/|' packaging/sdaftr-portal.service \
		>$(DESTDIR)$(units)/sdaftr-portal.service
	install -D -m 644 packaging/sdaftr-portal.sysusers $(prefix)/lib/sysusers.d/sdaftr-portal.conf

install-dkms:
	find Kbuild Makefile module packaging/bundle packaging/kernel.sh -type f \( -name '*.rs' -o -name '*.c' \
		-o -name '*.sh' -o -name bindgen_parameters -o -name Kbuild -o -name Makefile \) \
		! -name '*_generated.*' ! -name '*.mod.c' -exec install -D -m 644 {} $(dkms_source)/{} \;
	install -t $(dkms_source)/packaging packaging/toolchain
	install -t $(dkms_source)/packaging/bundle $(addprefix packaging/bundle/,download-source link-crates prepare)
	umask 022 && sed 's/@VERSION@/$(version)/' packaging/dkms.conf >$(dkms_source)/dkms.conf
