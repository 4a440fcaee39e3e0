# make [install | uninstall] [PREFIX=DIR] [LIBDIR=DIR] [DESTDIR=DIR] [PROFILE=dev]
# make header        writes include/anonlock.h anew, with cbindgen
# make check-header  fails unless it is current

PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
PROFILE ?= release
CARGO ?= cargo
CARGO_TARGET_DIR ?= ../../target
OBJCOPY ?= objcopy

VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' ../../Cargo.toml)
# As in build.rs.
SONAME := libanonlock.so.0
# The release profile is the command's, which aborts on a panic.
CARGO_PROFILE := $(PROFILE:release=bindings)
BUILT := $(CARGO_TARGET_DIR)/$(CARGO_PROFILE:dev=debug)/libanonlock_c
SOURCES := $(shell find src ../../src -name '*.rs') build.rs Cargo.toml ../../Cargo.toml ../../Cargo.lock

ifneq ($(filter-out /%,$(firstword $(PREFIX)) $(firstword $(LIBDIR))),)
$(error PREFIX and LIBDIR must be absolute paths, not "$(PREFIX)" and "$(LIBDIR)")
endif

# pkg-config wants a backslash before a space.
space := $(subst ,, )
for_pc = $(subst &,\&,$(subst $(space),\\$(space),$(1)))

.PHONY: all install uninstall header check-header

all: $(BUILT).so $(BUILT)_sealed.a

# It has prerequisites so that `sudo make install`, after `make`, needs no cargo.
$(BUILT).so: $(SOURCES)
	$(CARGO) build --locked --profile $(CARGO_PROFILE) --target-dir "$(CARGO_TARGET_DIR)"
	touch "$@"

# Cargo's archive exports Rust's runtime, which clashes with that of any other Rust library. So its
# objects are joined into one, in which only our functions stay global. Section groups are dissolved,
# or a linker could drop ours for another library's of the same name.
$(BUILT)_sealed.a: $(BUILT).so
	$(LD) -r --gc-sections --force-group-allocation -o "$(@:.a=.o)" "$(BUILT).a" \
	    $$(sed -n 's/^[a-z].*[ *]\(anonlock_[a-z_]*\)(.*/-u \1/p' include/anonlock.h)
	$(OBJCOPY) --wildcard --keep-global-symbol='anonlock_*' --strip-unneeded \
	    --remove-section=.llvmbc --remove-section=.llvmcmd --remove-section=.comment "$(@:.a=.o)"
	$(AR) crsD "$@" "$(@:.a=.o)"

install: all
	install -D -m 644 include/anonlock.h "$(DESTDIR)$(PREFIX)/include/anonlock.h"
	install -D -m 644 "$(BUILT)_sealed.a" "$(DESTDIR)$(LIBDIR)/libanonlock.a"
	install -m 755 "$(BUILT).so" "$(DESTDIR)$(LIBDIR)/libanonlock.so.$(VERSION)"
	ln -sf libanonlock.so.$(VERSION) "$(DESTDIR)$(LIBDIR)/$(SONAME)"
	ln -sf $(SONAME) "$(DESTDIR)$(LIBDIR)/libanonlock.so"
	sed -e 's|@PREFIX@|$(call for_pc,$(PREFIX))|' -e 's|@LIBDIR@|$(call for_pc,$(LIBDIR))|' \
	    -e 's|@VERSION@|$(VERSION)|' anonlock.pc.in | \
	    install -D -m 644 /dev/stdin "$(DESTDIR)$(LIBDIR)/pkgconfig/anonlock.pc"

uninstall:
	rm -f "$(DESTDIR)$(PREFIX)/include/anonlock.h" $(foreach file,libanonlock.a libanonlock.so \
	    $(SONAME) libanonlock.so.$(VERSION) pkgconfig/anonlock.pc,"$(DESTDIR)$(LIBDIR)/$(file)")

# Rust borrows a handle as shared, since threads may, but to C a call changes it.
HEADER := cbindgen --quiet --config cbindgen.toml src/lib.rs | sed 's/const anonlock_t/anonlock_t/'

header:
	cbindgen --version
	$(HEADER) > include/anonlock.h

check-header:
	$(HEADER) | diff -u include/anonlock.h -
