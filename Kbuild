# SPDX-License-Identifier: GPL-2.0 OR MIT

obj-m := sdaftr.o
sdaftr-y := module/sdaftr.o module/sys/helpers.o

# Lints make all our arithmetic say how it overflows. The checks would only add calls to panic code
# to the iterators of core, so they are left to debug kernels.
ifndef CONFIG_RUST_DEBUG_ASSERTIONS
rustflags-y += -Coverflow-checks=n
endif

# The kernel crate has no bindings for most of the network stack, so we generate our own.
sdaftr-bindings := module/sys/bindings_generated.rs
targets += $(sdaftr-bindings)
export SDAFTR_BINDINGS := $(abspath $(obj)/$(sdaftr-bindings))

# Only the flags that shape declarations: libclang does not know all of GCC's others.
sdaftr-bindgen-cflags = -Wp,-MMD,$(depfile) $(NOSTDINC_FLAGS) $(LINUXINCLUDE) \
	-include $(srctree)/include/linux/compiler_types.h \
	$(filter -D% -I% -U% -std=% -fms-% -fshort-wchar -funsigned-char,$(c_flags)) \
	--target=$(shell $(CC) $(CLANG_FLAGS) -dumpmachine) -w -fno-builtin -D__BINDGEN__ -DMODULE

# The last step gives each helper the name of what it wraps.
quiet_cmd_sdaftr_bindgen = BINDGEN $@
      cmd_sdaftr_bindgen = \
	set -f; $(BINDGEN) $< $$(grep '^--' $(word 2,$^)) -o $@ -- $(sdaftr-bindgen-cflags); \
	sed -Ei -e 's/pub const SDAFTR_CONST_/pub const /g' \
		-e 's/pub fn (sdaftr_(\w+))/$(pound)[link_name = "\1"] pub fn \2/g' $@

$(obj)/$(sdaftr-bindings): $(src)/module/sys/helpers.c $(src)/module/sys/bindgen_parameters FORCE
	$(call if_changed_dep,sdaftr_bindgen)

$(obj)/module/sdaftr.o: $(obj)/$(sdaftr-bindings)

# A function's name spells out its chain of iterators. Objtool cannot mark one whose name nears the
# kernel's limit of 512 bytes, and which ones the compiler leaves out of line varies. So those are cut.
$(obj)/module/sdaftr.o: private cmd_rustc_o_rs += ; $(NM) --defined-only $@ | \
	awk 'length($$3) > 500 { print "--redefine-sym=" $$3 "=" substr($$3, 1, 490) "." NR }' | xargs -r $(OBJCOPY) $@

ifdef CONFIG_SDAFTR_BUNDLE
include $(src)/packaging/bundle/Kbuild
endif
