# CD_FLAGS
# Sets WARN_CFLAGS and SANITIZE_CFLAGS from --enable-werror and --enable-sanitizers.
# The sanitizers turn on the assertions too.
AC_DEFUN([CD_FLAGS], [
AC_ARG_ENABLE([werror], [AS_HELP_STRING([--enable-werror], [make compiler warnings errors])])
AC_ARG_ENABLE([sanitizers], [AS_HELP_STRING([--enable-sanitizers], [use ASan, UBSan and assertions])])

WARN_CFLAGS="-Wall -Wextra -Wpedantic -Wconversion -Wshadow -Wformat=2 -Wundef -Wvla -Wcast-qual"
WARN_CFLAGS="$WARN_CFLAGS -Wwrite-strings -Wstrict-prototypes -Wmissing-prototypes"
# Tables leave their optional trailing fields out.
WARN_CFLAGS="$WARN_CFLAGS -Wno-missing-field-initializers"
AS_IF([test "$enable_werror" = yes], [WARN_CFLAGS="$WARN_CFLAGS -Werror"])
AS_IF([test "$enable_sanitizers" = yes], [
  SANITIZE_CFLAGS="-fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"
  SANITIZE_CFLAGS="$SANITIZE_CFLAGS -fno-omit-frame-pointer"
  AC_DEFINE([CD_ASSERTIONS], [1], [Define to check the invariants of the data structures.])])
AC_SUBST([WARN_CFLAGS])
AC_SUBST([SANITIZE_CFLAGS])
])
