# CD_NGINX
# Finds the headers that the nginx module is built with. The module loads only into the release
# that they are from. Unless the tree is configured already, make configures it --with-compat.
AC_DEFUN([CD_NGINX], [
AC_ARG_WITH([nginx], [AS_HELP_STRING([--with-nginx@<:@=DIR@:>@],
  [build the nginx module, from this source tree (default: Debian's nginx-dev, if it is there)])],
  [], [with_nginx=check])
AC_ARG_WITH([nginx-moduledir], [AS_HELP_STRING([--with-nginx-moduledir=DIR],
  [where to install the nginx module (default: LIBDIR/nginx/modules)])],
  [nginxmoduledir=$withval], [nginxmoduledir='${libdir}/nginx/modules'])
AC_SUBST([nginxmoduledir])

AS_CASE([$with_nginx],
  [check|yes|no], [NGINX_SOURCE=/usr/share/nginx/src],
  [/*], [NGINX_SOURCE=$with_nginx],
  [NGINX_SOURCE=$PWD/$with_nginx])
AC_SUBST([NGINX_SOURCE])

cd_nginx=no
cd_nginx_lacks=
AS_IF([test "$with_nginx" != no], [
  cd_nginx_version=$(sed -n 's/^#define nginx_version  *//p' "$NGINX_SOURCE/src/core/nginx.h" \
                     2>/dev/null)
  AS_IF([test -z "$cd_nginx_version"],
        [cd_nginx_lacks="the headers of nginx in $NGINX_SOURCE (Debian: nginx-dev)"],
        [test "$cd_nginx_version" -lt 1022000],
        [cd_nginx_lacks="nginx 1.22 or later, and $NGINX_SOURCE has an older release"],
        [cd_nginx=yes])])
AC_MSG_CHECKING([whether to build the nginx module])
AC_MSG_RESULT([$cd_nginx${cd_nginx_lacks:+: it needs $cd_nginx_lacks}])
AS_IF([test -n "$cd_nginx_lacks" && test "$with_nginx" != check],
      [AC_MSG_ERROR([the nginx module needs $cd_nginx_lacks])])
AS_IF([test -n "$cd_nginx_lacks"],
      [AC_MSG_WARN([the nginx module is left out: it needs $cd_nginx_lacks])],
      [test "$cd_nginx" = yes && test "$cd_nginx_version" -ge 1032000],
      [AC_MSG_WARN([the nginx module is untested past nginx 1.31; it checks nginx when it loads])])
AM_CONDITIONAL([HAVE_NGINX], [test "$cd_nginx" = yes])
])
