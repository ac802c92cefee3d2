# Builds only the VMOD, with a C compiler, GNU make, and the development files of OpenSSL 3 and
# Varnish (which bring pkg-config and python3). From the top of the source:
#
#     make -f plugin/varnish/vmod.mk install
#
# That puts libvmod_peerd.so among Varnish's own modules, below DESTDIR if that is given.
OUT = build/vmod
CFLAGS = -O2 -g
API := $(shell pkg-config --exists vinylapi && echo vinylapi || echo varnishapi)
INCLUDEDIR := $(shell pkg-config --variable=pkgincludedir $(API))
VMODTOOL := $(shell pkg-config --variable=vmodtool $(API))
VMODDIR := $(shell pkg-config --variable=vmoddir $(API))

ifeq ($(INCLUDEDIR),)
$(error install the headers of Varnish: libvarnishapi-dev, libvinylapi-dev or varnish-dev)
endif

# The same files as in the full build.
SOURCES := $(sort $(shell find digest plugin -name build.am -exec awk ' \
	/^(lib(vmod_peerd|client|common)_la_SOURCES|PURGE_PREDICATES) / { listed = 1 } \
	listed { for (i = 1; i <= NF; i++) if ($$i ~ /\.c$$/) print $$i } \
	!/\\$$/ { listed = 0 }' {} +))
OBJECTS = $(SOURCES:%.c=$(OUT)/%.o) $(OUT)/vcc_peerd_if.o
VERSION := $(shell sed -n 's/^AC_INIT.*\[\([0-9.]*\)\].*/\1/p' configure.ac)
COMPILE = $(CC) -std=c11 -fPIC -fno-strict-aliasing -pthread -MMD -include $(OUT)/config.h \
	-I. -Idigest/include -I$(OUT) -idirafter plugin/client/musl -isystem $(INCLUDEDIR) \
	$(CPPFLAGS) $(CFLAGS)

$(OUT)/libvmod_peerd.so: $(OBJECTS)
	echo '{ global: Vmod_peerd_Data; local: *; };' >$(OUT)/exports
	$(CC) -shared -pthread -Wl,--version-script=$(OUT)/exports $(LDFLAGS) -o $@ $^ -lcrypto -lm

$(OUT)/%.o: %.c $(OUT)/vcc_peerd_if.c
	@mkdir -p $(@D)
	$(COMPILE) -c -o $@ $<

$(OUT)/vcc_peerd_if.o: $(OUT)/vcc_peerd_if.c
	$(COMPILE) -c -o $@ $<

$(OUT)/vcc_peerd_if.c: plugin/varnish/vmod/peerd.vcc $(VMODTOOL)
	@mkdir -p $(OUT)
	printf '\043define _GNU_SOURCE 1\n\043define PACKAGE_VERSION "$(VERSION)"\n' >$(OUT)/config.h
	cd $(OUT) && python3 $(VMODTOOL) --strict -o vcc_peerd_if $(abspath $<)

install: $(OUT)/libvmod_peerd.so
	install -D -m 644 $< $(DESTDIR)$(VMODDIR)/libvmod_peerd.so

.PHONY: install
-include $(OBJECTS:.o=.d)
