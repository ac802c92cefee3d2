/* What a purge does to this node, as plugin_host and doc/internals/purges.md describe. */
#ifndef PEERD_NODE_PURGES_H
#define PEERD_NODE_PURGES_H

#include "peerd/node/node.h"

/* These two concern this node alone. Both bar the siblings' older copies. */
void node_purge(node *n, const cd_key *key, cd_moment moment);
/* It leaves this node's own copy advertised. */
void node_outdate(node *n, const cd_key *key);

/*
 * A purge by this node's site or operator. With purge-siblings it goes to them too, and this fails
 * if it cannot. Unless the proxy is to apply it, it takes effect on this node either way.
 */
bool node_report_purge(node *n, cd_purge purge, bool apply_here, cd_error *err);
/* The proxy purged this URL, which it keeps under this key, `age_ms` ago. */
bool node_invalidate(node *n, const cd_key *key, slice url, uint64_t age_ms, cd_error *err);

/* As node_stored(), and has the proxy remove or expire the copy if a purge covers it. */
void node_store_or_purge(node *n, const cd_key *key, const cd_copy *copy);
/* The same, from `add` and `fetched`: its fetch began `age_ms` ago. */
void node_add_fetched(node *n, const cd_key *key, slice url, uint32_t expires, uint64_t age_ms);
/* Dates a copy that node_add() has given. */
void node_fetched(node *n, const cd_key *key, slice url, uint64_t age_ms);

/* The proxy has finished with this pending purge, and has applied any before it. */
void node_purge_done(node *n, uint64_t number, cd_purge_result result);

/* The proxy's cache was empty at that moment. */
void node_emptied(node *n, cd_moment moment);
/* Call it once the state has been restored. It acts on a change of generation. */
void node_check_generation(node *n, bool has_run_before);

/* For the relay's callbacks. */
void node_learn_purge(node *n, const cd_purge *purge);
void node_distrust_older_copies(node *n, cd_moment moment);

/* Whether this node withholds its older copies, because it has missed purges. */
bool node_has_missed_purges(const node *n);

/* Which of the siblings' copies may be taken. `name` is the key's, or empty if that is unknown. */
cd_barrier node_barrier(const node *n, const cd_key *key, slice name);
/* Whether the key was purged within the last minute, so that a newer copy may be in no digest. */
bool node_was_just_purged(const node *n, const cd_key *key);

/* For operators: the last purge that bars older copies of a URL. */
typedef struct bar {
    const char *reason; /* "purged", "missed_purges" or "emptied"; NULL if nothing does */
    cd_purge purge;     /* its text is empty if it is not known, and lasts until the next purge */
    uint64_t age_ms;
} bar;

bar node_find_bar(const node *n, const cd_key *key, slice url);

#endif
