# CD_VARNISH
# Finds what the VMOD is built with. It reads Varnish's own structures, some of which have no
# installed header, so it is built only for the releases that plugin/varnish/vmod/compat.h covers.
AC_DEFUN([CD_VARNISH], [
AC_ARG_WITH([varnish], [AS_HELP_STRING([--with-varnish],
  [build the VMOD (default: if the headers of Varnish 7.1 to 8.0 are there)])],
  [], [with_varnish=check])
AC_ARG_WITH([vmoddir], [AS_HELP_STRING([--with-vmoddir=DIR],
  [where to install the VMOD (default: LIBDIR/varnish/vmods)])],
  [vmoddir=$withval], [vmoddir='${libdir}/varnish/vmods'])
AC_SUBST([vmoddir])

cd_vmod=no
cd_vmod_lacks=
AS_IF([test "$with_varnish" != no], [
  cd_vmod_lacks="the headers of Varnish (Debian: libvarnishapi-dev)"
  PKG_CHECK_EXISTS([varnishapi],
    [cd_vmod_lacks="Varnish 7.1 to 8.0, and this is $($PKG_CONFIG --modversion varnishapi)"])
  PKG_CHECK_EXISTS([varnishapi >= 7.1 varnishapi < 8.1], [
    PKG_CHECK_VAR([VARNISH_INCLUDEDIR], [varnishapi], [pkgincludedir])
    PKG_CHECK_VAR([VMODTOOL], [varnishapi], [vmodtool])
    AS_IF([test ! -f "$VARNISH_INCLUDEDIR/cache/cache_varnishd.h"],
          [cd_vmod_lacks="cache/cache_varnishd.h in $VARNISH_INCLUDEDIR"],
          [test ! -f "$VMODTOOL"], [cd_vmod_lacks="Varnish's vmodtool.py"],
          [python3 -c '' 2>/dev/null], [cd_vmod=yes cd_vmod_lacks=],
          [cd_vmod_lacks=python3])])])
AC_MSG_CHECKING([whether to build the Varnish module])
AC_MSG_RESULT([$cd_vmod${cd_vmod_lacks:+: it needs $cd_vmod_lacks}])
AS_IF([test "$with_varnish,$cd_vmod" = yes,no], [AC_MSG_ERROR([the VMOD needs $cd_vmod_lacks])])
AM_CONDITIONAL([HAVE_VARNISH], [test "$cd_vmod" = yes])
])
