/* What `digestctl status` and `digestctl doctor` report about a Squid. */
#ifndef PLUGIN_SQUID_FEED_DOCTOR_H
#define PLUGIN_SQUID_FEED_DOCTOR_H

#include "plugin/squid/feed/feed.h"

/* Adds its fields to the object `status`. */
void squid_feed_status(const squid_feed *f, json_t *status);
void squid_feed_diagnose(const squid_feed *f, json_t *findings);

#endif
