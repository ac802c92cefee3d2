/* The running plugins, which feed the node with their proxies' events. */
#ifndef PEERD_NODE_FEEDS_H
#define PEERD_NODE_FEEDS_H

#include "peerd/node/node.h"

typedef struct feeds {
    plugin_host host;
    void *states[MAX_PLUGINS]; /* in the order of plugin_at(); NULL for a plugin that is off */
} feeds;

/* `f` starts as all zeros. Call feeds_stop() whether or not this succeeds. */
bool feeds_start(feeds *f, node *n, const site *where, cd_error *err);
void feeds_stop(feeds *f);

/* Lets each plugin do a slice of work, and says whether more remains. */
bool feeds_poll(const feeds *f);
bool feeds_follow_logs(const feeds *f);

/* Each plugin's status, by its name. */
json_t *feeds_status(const feeds *f);

/* Each calls the hook of that name in every plugin that has one. */
void feeds_diagnose(const feeds *f, json_t *findings);
void feeds_lease_granted(const feeds *f, const cd_key *key, slice url);
void feeds_lease_awaited(const feeds *f, const cd_key *key);
bool feeds_skip_siblings(const feeds *f, const cd_key *key, uint64_t variant);
bool feeds_list_objects(const feeds *f, object_visitor *visit, void *context);
uint64_t feeds_variants(const feeds *f, const cd_key *key);
bool feeds_trust_user(const feeds *f, uid_t user);
void feeds_count(const feeds *f, slice name, uint64_t amount);
void feeds_module_line(const feeds *f, module_link *link, slice text);
void feeds_module_closed(const feeds *f, const module_link *link);

/* Offers it to the plugins that apply purges, until one is not busy. */
purge_response feeds_apply_purge(const feeds *f, const cd_purge *purge);

#endif
