# CD_VARNISH
# Finds what the VMOD is built with.
AC_DEFUN([CD_VARNISH], [])
