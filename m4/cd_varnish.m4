# CD_VARNISH
# Finds what the VMOD is built with. It reads Varnish's own structures, so unless it is asked for,
# it is built only for the release that it is tested with.
AC_DEFUN([CD_VARNISH], [
AC_ARG_WITH([varnish], [AS_HELP_STRING([--with-varnish],
  [build the VMOD (default: if the headers of Varnish 7.1 are there)])], [], [with_varnish=check])
AC_ARG_WITH([vmoddir], [AS_HELP_STRING([--with-vmoddir=DIR],
  [where to install the VMOD (default: LIBDIR/varnish/vmods)])],
  [vmoddir=$withval], [vmoddir='${libdir}/varnish/vmods'])
AC_SUBST([vmoddir])

cd_vmod=no
AS_IF([test "$with_varnish" != no], [
  AS_IF([test "$with_varnish" = yes], [cd_varnishapi="varnishapi >= 7.1"],
        [cd_varnishapi="varnishapi >= 7.1 varnishapi < 7.2"])
  PKG_CHECK_EXISTS([$cd_varnishapi], [
    PKG_CHECK_VAR([VARNISH_INCLUDEDIR], [varnishapi], [pkgincludedir])
    PKG_CHECK_VAR([VMODTOOL], [varnishapi], [vmodtool])
    AS_IF([test -f "$VARNISH_INCLUDEDIR/cache/cache_varnishd.h" && test -f "$VMODTOOL" &&
           python3 -c '' 2>/dev/null], [cd_vmod=yes])])])
AC_MSG_CHECKING([whether to build the Varnish module])
AC_MSG_RESULT([$cd_vmod])
AS_IF([test "$with_varnish,$cd_vmod" = yes,no],
      [AC_MSG_ERROR([the VMOD needs python3, and the headers of Varnish (Debian: libvarnishapi-dev)])])
AM_CONDITIONAL([HAVE_VARNISH], [test "$cd_vmod" = yes])
])
