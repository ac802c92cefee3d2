# CD_VARNISH
# Finds what the VMOD is built with, under Varnish's names or Vinyl Cache's. It reads structures
# that have no installed header (plugin/varnish/vmod/compat.h), and checks them when it is loaded.
AC_DEFUN([CD_VARNISH], [
AC_ARG_WITH([varnish], [AS_HELP_STRING([--with-varnish],
  [build the VMOD (default: if the headers of Varnish or Vinyl Cache, 7.1 or later, are there)])],
  [], [with_varnish=check])
AC_ARG_WITH([vmoddir], [AS_HELP_STRING([--with-vmoddir=DIR],
  [where to install the VMOD (default: LIBDIR/varnish/vmods)])],
  [vmoddir=$withval], [vmoddir='${libdir}/varnish/vmods'])
AC_SUBST([vmoddir])

cd_vmod=no
cd_vmod_lacks=
cd_varnish_version=
AS_IF([test "$with_varnish" != no], [
  cd_vmod_lacks="the headers of Varnish (Debian: libvarnishapi-dev or libvinylapi-dev)"
  cd_varnish_api=varnishapi
  PKG_CHECK_EXISTS([vinylapi], [cd_varnish_api=vinylapi])
  PKG_CHECK_EXISTS([$cd_varnish_api], [
    cd_varnish_version=$($PKG_CONFIG --modversion $cd_varnish_api)
    cd_vmod_lacks="Varnish 7.1 or later, and this is $cd_varnish_version"])
  PKG_CHECK_EXISTS([$cd_varnish_api >= 7.1], [
    PKG_CHECK_VAR([VARNISH_INCLUDEDIR], [$cd_varnish_api], [pkgincludedir])
    PKG_CHECK_VAR([VMODTOOL], [$cd_varnish_api], [vmodtool])
    AS_IF([test ! -f "$VARNISH_INCLUDEDIR/cache/cache_varnishd.h" &&
           test ! -f "$VARNISH_INCLUDEDIR/cache/cache_vinyld.h"],
          [cd_vmod_lacks="cache/cache_varnishd.h or cache/cache_vinyld.h in $VARNISH_INCLUDEDIR"],
          [test ! -f "$VMODTOOL"], [cd_vmod_lacks="Varnish's vmodtool.py"],
          [python3 -c '' 2>/dev/null], [cd_vmod=yes cd_vmod_lacks=],
          [cd_vmod_lacks=python3])])])
AC_MSG_CHECKING([whether to build the Varnish module])
AC_MSG_RESULT([$cd_vmod${cd_vmod_lacks:+: it needs $cd_vmod_lacks}])
AS_IF([test "$with_varnish,$cd_vmod" = yes,no], [AC_MSG_ERROR([the VMOD needs $cd_vmod_lacks])],
      [test $cd_vmod = no && test -n "$cd_varnish_version"],
      [AC_MSG_WARN([the VMOD is left out: it needs $cd_vmod_lacks])],
      [test $cd_vmod = yes],
      [PKG_CHECK_EXISTS([$cd_varnish_api >= 9.1], [AC_MSG_WARN([m4_normalize([
        the VMOD is tested up to Varnish 9.0, and this is $cd_varnish_version;
        it will refuse to load if the internals that it reads have changed])])])])
AM_CONDITIONAL([HAVE_VARNISH], [test "$cd_vmod" = yes])
])
