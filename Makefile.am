# One make for the whole tree. Each folder's build.am says what it adds.
ACLOCAL_AMFLAGS = -I m4

AM_CPPFLAGS = -I$(top_srcdir) -I$(top_srcdir)/digest/include -include $(CONFIG_HEADER) \
	$(CORE_CFLAGS) $(CODECS_CFLAGS) $(JSON_CFLAGS) \
	$(XXHASH_CFLAGS) $(UV_CFLAGS) $(CURL_CFLAGS) $(MHD_CFLAGS) $(INIH_CFLAGS)
AM_CFLAGS = -std=c11 -pthread -fno-semantic-interposition $(WARN_CFLAGS) $(SANITIZE_CFLAGS)

bin_PROGRAMS =
check_PROGRAMS =
EXTRA_PROGRAMS =
lib_LTLIBRARIES =
# Libtool doubles the time of a compilation, so it gets only the code that shared objects need.
noinst_LTLIBRARIES =
noinst_LIBRARIES =
ARFLAGS = cr
pkginclude_HEADERS =
pkgconfig_DATA =
dist_doc_DATA = README
BUILT_SOURCES =
CLEANFILES =
LINT_CPPFLAGS =
EXTRA_DIST = bootstrap m4/in-debian.sh m4/packages peerd/packaging tests/cluster tests/packages \
	.clang-format .clang-tidy .dockerignore .flake8

include digest/build.am
include digest/fp/build.am
include digest/lease/build.am
include digest/purge/build.am
include digest/util/build.am
include digest/replay/build.am
include digest/replay/log/build.am
include plugin/build.am
include peerd/build.am
include peerd/ctl/build.am
include tests/build.am
include tests/bench/build.am
include tests/fuzz/build.am
include doc/build.am

# The programs alone, without the libraries, the modules and the manual.
programs: $(BUILT_SOURCES)
	$(MAKE) $(AM_MAKEFLAGS) $(bin_PROGRAMS)
.PHONY: programs
