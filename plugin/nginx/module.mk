# Builds only nginx's module, with a C compiler, GNU make, and the source of the very release that
# will load it. From the top of the source:
#
#     make -f plugin/nginx/module.mk install [NGINX_SOURCE=DIR] [MODULEDIR=DIR] [DESTDIR=DIR]
#
# The defaults are Debian's, with nginx-dev. A tree that is not configured yet needs the headers of
# PCRE, zlib and OpenSSL, and serves for any nginx that was built --with-compat.
NGINX_SOURCE = /usr/share/nginx/src
MODULEDIR = /usr/lib/nginx/modules
OUT = build/nginx-module
CFLAGS = -O2 -g

ifeq ($(wildcard $(NGINX_SOURCE)/src/core/nginx.h),)
$(error $(NGINX_SOURCE) lacks the source of nginx; install nginx-dev, or set NGINX_SOURCE)
endif

# The same files as in the full build.
SOURCES := $(sort $(shell find digest plugin -name build.am -exec awk ' \
	/^((ngx_http_peerd_module|libclient|libcommon)_la_SOURCES|PURGE_PREDICATES) / { listed = 1 } \
	listed { for (i = 1; i <= NF; i++) if ($$i ~ /\.c$$/) print $$i } \
	!/\\$$/ { listed = 0 }' {} +))
OBJECTS = $(SOURCES:%.c=$(OUT)/%.o)
VERSION := $(shell sed -n 's/^AC_INIT.*\[\([0-9.]*\)\].*/\1/p' configure.ac)
NGINX_HEADER = $(OUT)/configured/objs/ngx_auto_config.h
NGINX_FOLDERS = core event event/modules event/quic os/unix http http/modules http/v2 http/v3

$(OUT)/ngx_http_peerd_module.so: $(OBJECTS)
	echo '{ global: ngx_modules; ngx_module_names; ngx_http_peerd_module; local: *; };' \
		>$(OUT)/exports
	$(CC) -shared -pthread -Wl,--version-script=$(OUT)/exports $(LDFLAGS) -o $@ $^ -lm

$(OUT)/%.o: %.c $(NGINX_HEADER)
	@mkdir -p $(@D)
	$(CC) -std=c11 -fPIC -pthread -MMD -D_GNU_SOURCE -DPACKAGE_VERSION='"$(VERSION)"' \
		-I. -Idigest/include -idirafter plugin/client/musl -isystem $(dir $(NGINX_HEADER)) \
		$(NGINX_FOLDERS:%=-isystem $(NGINX_SOURCE)/src/%) $(CPPFLAGS) $(CFLAGS) -c -o $@ $<

$(NGINX_HEADER): $(NGINX_SOURCE)/src/core/nginx.h
	CC='$(CC)' plugin/nginx/module/configure-nginx.sh $(abspath $(NGINX_SOURCE)) $(OUT)/configured

install: $(OUT)/ngx_http_peerd_module.so
	install -D -m 644 $< $(DESTDIR)$(MODULEDIR)/ngx_http_peerd_module.so

.PHONY: install
-include $(OBJECTS:.o=.d)
