/*
 * What peerd and the code for one proxy know of each other. A plugin feeds the daemon its proxy's
 * events, and writes that proxy's configuration. It runs on the daemon's loop, and must not block.
 */
#ifndef PLUGIN_PLUGIN_H
#define PLUGIN_PLUGIN_H

#include <jansson.h>
#include <uv.h>

#include "digest/publisher.h"
#include "digest/util/address.h"

enum { MAX_NAME_LEN = 63, MAX_URL_LEN = 511, MAX_SIBLINGS = 256 };

enum { DEFAULT_PROXY_PORT = 3128, DEFAULT_ICP_PORT = 3130 };

/* One sibling, as configured. Its name has only letters, digits and ".-_". */
typedef struct sibling_spec {
    char name[MAX_NAME_LEN + 1];
    char url[MAX_URL_LEN + 1]; /* of its peerd, without a last slash */
    endpoint proxy;
    uint16_t icp_port;
} sibling_spec;

/* This node, as configured now. Read it afresh each time; do not keep pointers into it. */
typedef struct site {
    const char *name;
    const char *socket_path; /* absolute */
    endpoint listen;
    const sibling_spec *siblings;
    size_t sibling_count;
} site;

typedef struct node node;

/* The daemon, as a plugin sees it. It outlives the plugin. */
typedef struct plugin_host {
    node *node;
    uv_loop_t *loop;
    cd_hasher *hasher;
    const site *site;

    /* As the functions of cd_publisher. */
    void (*add)(node *self, const cd_key *key, uint32_t expires);
    void (*remove)(node *self, const cd_key *key, cd_removal why);
    void (*request)(node *self, const cd_key *key, cd_outcome outcome);
    const cd_keyset *(*keys)(const node *self);

    /* The proxy asked a sibling that we had named, and did or did not get the object. */
    void (*outcome)(node *self, slice sibling, bool hit);

    /* The siblings that may have the key, best first. Returns how many. */
    size_t (*lookup)(node *self, const cd_key *key, const sibling_spec *found[MAX_SIBLINGS]);
} plugin_host;

typedef struct plugin {
    const char *name; /* as in `digestctl config NAME` */
    const char *title;
    const option *options;
    size_t settings_bytes;

    /*
     * Leaves `*state` NULL if the settings ask for no feed. What the proxy has already is added
     * before this returns. `settings` outlives the state.
     */
    bool (*start)(const plugin_host *host, const void *settings, void **state, cd_error *err);
    /* Called every few tens of milliseconds, and at once again while it returns true. */
    bool (*poll)(void *state);
    /* The loop runs on after this, so handles may be closed. */
    void (*stop)(void *state);
    json_t *(*status)(const void *state);

    bool (*write_config)(const site *where, const void *settings, cd_buf *out, cd_error *err);
} plugin;

enum { MAX_PLUGINS = 8 };

/* NULL past the last. */
const plugin *plugin_at(size_t i);

#endif
