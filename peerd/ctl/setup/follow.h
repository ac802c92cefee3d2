/*
 * Keeps Squid's list of siblings up to date.
 *
 * This runs as root, so it takes nothing from peerd. It reads peerd.conf and asks DNS itself, and
 * writes what `digestctl config squid` would.
 */
#ifndef PEERD_CTL_SETUP_FOLLOW_H
#define PEERD_CTL_SETUP_FOLLOW_H

#include "cabdigest/error.h"

/* Returns on SIGTERM or SIGINT. It fails only if the settings cannot be read at the start. */
bool follow_siblings(const char *config_file, double reload_interval_s, cd_error *err);

#endif
