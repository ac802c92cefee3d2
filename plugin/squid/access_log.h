/* Squid's access log: the requests that it served, and how its questions to siblings ended. */
#ifndef PLUGIN_SQUID_ACCESS_LOG_H
#define PLUGIN_SQUID_ACCESS_LOG_H

#include "plugin/plugin.h"

#define SQUID_LOG_FORMAT                                                                    \
    "%ts.%03tu %>a %rm %Ss %03>Hs %Sh %<a %{peerd_}note %tr %<st %#{Cache-Control}>h %#>ru" \
    " %la %lp %<A %<sh %#.1{Authorization}>h %#{Pragma}>h %#.1{Vary}<h %#{Age}<h"           \
    " \"%{Date}<h\" \"%{Expires}<h\" \"%{Last-Modified}<h\" \"%{Cache-Control}<h\""

/* Takes that format, or Squid's native one, which has no outcomes. False for any other. */
bool squid_access_log_line(const plugin_host *host, slice line);

#endif
