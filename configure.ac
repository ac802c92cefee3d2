AC_PREREQ([2.69])
AC_INIT([cabdigest], [0.3.0])
AC_CONFIG_SRCDIR([digest/cab/cab.c])
AC_CONFIG_AUX_DIR([m4/aux])
AC_CONFIG_MACRO_DIRS([m4])
AC_CONFIG_HEADERS([config.h])
AM_INIT_AUTOMAKE([1.16 foreign subdir-objects tar-ustar -Wall -Wno-portability])
AM_SILENT_RULES([yes])

AC_PROG_CC
AC_USE_SYSTEM_EXTENSIONS
AC_SYS_LARGEFILE
AM_PROG_AR
LT_INIT([disable-static])
PKG_PROG_PKG_CONFIG
PKG_INSTALLDIR

CD_FLAGS
CD_LIBRARY([CORE], [libcrypto >= 3.0 zlib], [libssl-dev zlib1g-dev])
CD_LIBRARY([CODECS], [zlib liblzma libzstd], [liblzma-dev libzstd-dev])
AC_CHECK_LIB([bz2], [BZ2_bzDecompress], [CODECS_LIBS="$CODECS_LIBS -lbz2"],
             [CD_MISSING([bzip2], [libbz2-dev])])
CD_LIBRARY([JSON], [jansson >= 2.13], [libjansson-dev])
CD_LIBRARY([XXHASH], [libxxhash >= 0.8], [libxxhash-dev])
CD_LIBRARY([UV], [libuv >= 1.43], [libuv1-dev])
CD_LIBRARY([CURL], [libcurl >= 7.85], [libcurl4-openssl-dev])
CD_LIBRARY([MHD], [libmicrohttpd >= 0.9.75 gnutls], [libmicrohttpd-dev libgnutls28-dev])
CD_LIBRARY([INIH], [inih], [libinih-dev])
CD_REPORT_MISSING
CD_VARNISH
CD_NGINX

# Only `make check` needs these.
PKG_CHECK_MODULES([CRITERION], [criterion >= 2.4], [have_criterion=yes], [have_criterion=no])
AM_CONDITIONAL([HAVE_CRITERION], [test "$have_criterion" = yes])
AC_PATH_PROG([PYTHON], [python3], [python3])

AC_CONFIG_FILES([Makefile])
AC_OUTPUT
