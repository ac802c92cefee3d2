# CD_LIBRARY(PREFIX, MODULES, DEBIAN-PACKAGES)
# Like PKG_CHECK_MODULES, but goes on, so that CD_REPORT_MISSING can name all that is missing.
AC_DEFUN([CD_LIBRARY], [PKG_CHECK_MODULES([$1], [$2], [], [CD_MISSING([$2], [$3])])])

# CD_MISSING(WHAT, DEBIAN-PACKAGES)
AC_DEFUN([CD_MISSING], [cd_missing="$cd_missing
  $1 (Debian: $2)"])

AC_DEFUN([CD_REPORT_MISSING],
         [AS_IF([test -n "$cd_missing"], [AC_MSG_ERROR([these libraries are missing:$cd_missing])])])
