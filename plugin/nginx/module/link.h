/* A worker's one connection to peerd. Nothing here blocks, and no callback runs before a return. */
#ifndef PLUGIN_NGINX_MODULE_LINK_H
#define PLUGIN_NGINX_MODULE_LINK_H

#include "plugin/client/replies.h"
#include "plugin/nginx/module/settings.h"

typedef struct link_listener {
    /* peerd has answered a new connection. `tag_header` is its setting of that name. */
    void (*opened)(slice tag_header);
    /* One that answers no `acquire`. */
    void (*notice)(const main_settings *settings, slice notice);
    void (*closed)(void);
} link_listener;

/* The arguments must last as long as the worker. `announcement` is sent on each connection. */
void link_start(const main_settings *settings, slice announcement, const link_listener *listener,
                ngx_log_t *log);
void link_stop(void);

/* False while peerd is down, or silent since a query timed out. */
bool link_is_ready(void);
/* Whether peerd is up, and knows the lines that came with `hello`. */
bool link_is_greeted(void);
/* False while peerd is down, or if it is of a release that sends no purges. */
bool link_follows_purges(void);

/* Both take nginx's formats, and drop the line if peerd is down or far behind. */
void link_send(const char *format, ...);
/* For a line that may wait some milliseconds, to share a write with others. */
void link_send_later(const char *format, ...);
/* The same, for one that may wait longer still. */
void link_send_hits(const char *format, ...);
/* For a line of any length, which is written at once. False if it is dropped. */
bool link_send_now(const char *command, slice argument);
/* For a command that notices answer. */
uint64_t link_new_id(void);

typedef struct link_query link_query;

/* Set `done`, and zero the rest. */
struct link_query {
    /* `reply` is NULL if peerd did not answer, and always after link_refresh_siblings(). */
    void (*done)(link_query *query, const acquire_reply *reply);

    bool is_pending;
    bool is_acquire;
    ngx_rbtree_node_t by_id;
    ngx_queue_t refreshing;
    ngx_event_t timer;
};

/* Both return false if they cannot ask. Otherwise `done` is called once, unless it is cancelled. */
bool link_acquire(link_query *query, const peerd_question *question, slice url);
bool link_refresh_siblings(link_query *query);
void link_cancel(link_query *query);

#endif
