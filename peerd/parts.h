/*
 * The running daemon, for the files beside this one only. main.c starts and connects the parts.
 * A part calls only those listed before it, through the pointers that it was given.
 */
#ifndef PEERD_PARTS_H
#define PEERD_PARTS_H

#include "digest/util/path.h"
#include "peerd/http/server.h"
#include "peerd/socket/control.h"
#include "peerd/state/savings_file.h"

typedef struct parts {
    int argc; /* for a reload */
    char **argv;
    config config;
    uv_loop_t loop;
    full_path socket_path;
    site site;

    mesh *mesh;
    node node;
    purge_service *purges;
    state_store *state; /* NULL without state-dir */
    savings_file savings_file;
    feeds feeds;
    status_sources status;
    server *server;
    why_service why;
    lease_service *leases;
    drain_service *drain;
    control *control;

    /* tick.c */
    uv_timer_t tick;
    uint64_t ticked_ms;
    uv_idle_t work; /* runs while long work remains */
    uv_prepare_t before_sleep;
    uv_check_t after_input;

    /* reload.c */
    uint64_t reloads_refused;
} parts;

/* Starts and stops the periodic work of all the parts, which must be running. */
void tick_start(parts *p);
void tick_stop(parts *p);

/* Both take the parts as their context. Bad settings change nothing. The outcome is logged. */
reload_handler reload_settings;
metric_reader reload_metrics;

#endif
