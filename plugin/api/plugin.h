/*
 * What peerd and the code for one proxy know of each other. A plugin feeds the daemon its proxy's
 * events, and writes that proxy's configuration. It runs on the daemon's loop, and must not block.
 */
#ifndef PLUGIN_API_PLUGIN_H
#define PLUGIN_API_PLUGIN_H

#include <jansson.h>
#include <uv.h>

#include "cabdigest/publisher.h"
#include "digest/lease/keep.h"
#include "digest/lease/leases.h"
#include "digest/purge/purge.h"
#include "digest/util/address.h"
#include "plugin/api/reasons.h"
#include "plugin/client/directory.h"
#include "plugin/client/peerd_client.h"

enum { MAX_NAME_LEN = 63, MAX_GENERATION_LEN = 127, MAX_URL_LEN = 511, MAX_SIBLINGS = 256 };

enum { DEFAULT_PROXY_PORT = 3128, DEFAULT_ICP_PORT = 3130 };

/* One sibling, as configured. Its name has only letters, digits and ".-_". */
typedef struct sibling_spec {
    char name[MAX_NAME_LEN + 1];
    char url[MAX_URL_LEN + 1]; /* of its peerd, without a last slash */
    bool discovered;           /* from DNS: `proxy` has the one address of that URL to connect to */
    endpoint proxy;
    uint16_t icp_port;
    bool has_plain_proxy; /* a Squid does not ask it at squid-tls-port */
    double cost;          /* of asking it, where the origin costs the miss penalty */
    const struct foreign_format
        *foreign; /* set if it has no peerd, and `url` is its own digest's */
} sibling_spec;

/* Made from one secret, for a proxy's configuration, which never holds the secret itself. */
typedef struct proxy_credential {
    char token[33]; /* what a Squid sends as Peerd-Proof */
    char local[33]; /* what a proxy shows to its own peerd's routes, which any local user can reach
                     */
} proxy_credential;

/* What it means when a node that has held copies finds its proxy's cache empty. */
typedef enum on_empty_rule { ON_EMPTY_UNSET, ON_EMPTY_WARM, ON_EMPTY_FLUSH } on_empty_rule;

/* This node, as configured now. Read it afresh each time; do not keep pointers into it. */
typedef struct site {
    const char *name;
    const char *socket_path; /* absolute */
    endpoint listen;
    endpoint plain; /* where this host reaches our routes without TLS; port 0 if it cannot */
    const sibling_spec *siblings;
    size_t sibling_count;
    uint32_t collapse_ms; /* 0 without leases */
    cd_keep_rule keep;
    bool purge_siblings;
    on_empty_rule on_empty;
    const char *tag_header;  /* empty if it is not set */
    uint64_t state_saved_s;  /* when the last run last wrote its state, in Unix time, or 0 */
    size_t credential_count; /* 0 without a secret, and 2 during a rotation */
    proxy_credential credentials[2];
    const char *tls_cert; /* the three paths, each NULL if it is not set */
    const char *tls_key;
    const char *tls_ca;
} site;

typedef struct node node;

#define SIZE_UNKNOWN UINT64_MAX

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
    void (*hits)(node *self, const cd_key *key, uint64_t count); /* as so many requests */
    const cd_keyset *(*keys)(const node *self);

    /* Removes and bars the copies from before that moment. It concerns this node alone. */
    void (*purge)(node *self, const cd_key *key, cd_moment moment);

    /*
     * For a feed that can list what its proxy has. At the end, every key that was not added since
     * the beginning is removed, those from the state directory included. Beginning again restarts.
     */
    void (*begin_resync)(node *self);
    void (*end_resync)(node *self);

    /* The proxy asked a sibling that we had selected, and did or did not get the object. */
    void (*outcome)(node *self, slice sibling, bool hit);

    /* The siblings that may have the key, best first. Returns how many. */
    size_t (*lookup)(node *self, const cd_key *key, const sibling_spec *found[MAX_SIBLINGS]);

    /* How an origin fetch is going. `add` ends its lease as stored. */
    void (*report_fetch)(node *self, const cd_key *key, cd_fetch_event event);
    /* Whether a sibling is waiting for this node's fetch. */
    bool (*is_awaited)(const node *self, const cd_key *key);

    /* As `purge`, for one that the proxy carried out `age_ms` ago. purge-siblings relays it. */
    void (*invalidate)(node *self, const cd_key *key, slice url, uint64_t age_ms);
    /* What came of a purge that `apply_purge` started. Call it for each, in order. */
    void (*purge_done)(node *self, uint64_t number, cd_purge_result result);
    /* The site's own purge. With `apply_here`, this node's `apply_purge` gets it too. */
    void (*report_purge)(node *self, const cd_purge *purge, bool apply_here);
    /* The proxy's cache was empty at that moment. */
    void (*emptied)(node *self, cd_moment moment);

    /*
     * A fetch has stored the copy, which ends its lease. If a purge covers it, the plugin must
     * remove or expire it. Nothing covers a copy whose fetch id is all zeros.
     */
    cd_cover (*stored)(node *self, const cd_key *key, const cd_copy *copy);
    /* The copy was there already. */
    void (*listed)(node *self, const cd_key *key, const cd_copy *copy);
    bool (*has_fresh_copy)(const node *self, const cd_key *key);
    /* Of the sibling's copy that `acquire` last gave for the key. All zeros if there is none. */
    cd_fetch_id (*sibling_fetch)(const node *self, const cd_key *key);

    /* With `outcome` hit: the body that the sibling served had this size, or SIZE_UNKNOWN. */
    void (*served)(node *self, const cd_key *key, slice url, uint64_t body_bytes);
    /* For `digestctl why`. `reason` is a name in the plugin's table. The public URL may be empty.
     */
    void (*unshared)(node *self, unshared_kind kind, const char *reason, const cd_key *key,
                     slice url);

    /* For a proxy that cannot greet peerd. Call it again when its peerd_features change. */
    void (*declare_proxy)(node *self, peerd_proxy kind, unsigned features);
    /* Whether a request at the proxy's port for siblings may be served. */
    admission_grounds (*admit)(node *self, const admission_request *request);
    /* How the proxy may ask this sibling for the object. Its proof is for the proxy's eyes alone.
     */
    peerd_offer (*offer)(const node *self, const sibling_spec *sibling, const cd_key *key);
    /* Whether its peerd has proved the secret, or need not. */
    bool (*is_verified)(const node *self, const sibling_spec *sibling);
    /* In place of `outcome`: it was slow or unreachable, and is to be left out for a while. */
    void (*sibling_failed)(node *self, slice sibling);
} plugin_host;

/*
 * A GET or HEAD for a plugin's route. Both functions give NULL for what is absent. The values of a
 * repeated header are joined by commas.
 */
typedef struct route_request {
    const char *(*header)(const struct route_request *self, const char *name);
    const char *(*argument)(const struct route_request *self, const char *name); /* decoded */
    void *connection;
} route_request;

struct route_reply;

/*
 * As the host's `lookup`, but after a purge it asks the siblings' peerds for a newer copy. It takes
 * no lease, and waits for none.
 */
typedef struct route_lookup {
    cd_key key;
    uint32_t wait_ms; /* at most */
    void (*finish)(void *state, const route_request *request, const struct route_lookup *lookup,
                   struct route_reply *reply);
    const sibling_spec *const *found; /* for `finish` */
    size_t count;
} route_lookup;

/* It starts as an empty 200. The daemon frees the buffers. */
typedef struct route_reply {
    unsigned status;
    const char *type;
    cd_buf headers; /* lines of "Name: value\n"; without Cache-Control it is no-store */
    cd_buf body;
    size_t pause_after; /* with `pause_ms`: send this much of the body, wait, then the rest */
    uint32_t pause_ms;
    /* With `release`, this is sent in place of `body`, uncopied, and `owner` is then released. */
    slice shared;
    void (*release)(void *owner);
    void *owner;
    route_lookup lookup; /* with its `finish`, that makes the reply instead */
} route_reply;

typedef enum route_audience {
    FOR_OWN_PROXY,   /* clients on this host whose request has no Via, and authenticated siblings */
    FOR_STOCK_PEERS, /* proxies without peerd (doc/security.md); counts against full-digests */
} route_audience;

/* A table ends with an entry that has no path. Routes exist only while the plugin has a state. */
typedef struct plugin_route {
    const char *path;
    route_audience audience;
    void (*serve)(void *state, const route_request *request, route_reply *reply);
} plugin_route;

/* A proxy's own kind of digest, for `digest=NAME` on a sibling and for `digestctl inspect`. */
typedef struct foreign_format {
    const char *name;
    const char *title; /* "Squid cache digest, version 5" */
    const char *path;  /* where the proxy serves it, for a sibling's URL that has none */
    bool (*recognise)(cd_span start); /* from a file's first four bytes or more */
    void *(*decode)(cd_span whole, cd_error *err);
    void (*destroy)(void *digest);
    bool (*test)(const void *digest, const cd_key *key);
    cd_tuning (*shape)(const void *digest, uint64_t *objects); /* the size and the hashes */
} foreign_format;

typedef enum purge_response {
    PURGE_STARTED,     /* the plugin retries until the proxy has done it */
    PURGE_BUSY,        /* offer it again soon */
    PURGE_UNSUPPORTED, /* this proxy has no such thing */
} purge_response;

/* One connection of a proxy's module. It lasts until the plugin's `module_closed`. */
typedef struct module_link {
    /* Sends the notice "@module TEXT". */
    void (*send)(struct module_link *self, const char *text);
} module_link;

/* One of the proxy's objects, for a drain. As the socket's `object` (doc/internals/socket.md). */
typedef void object_visitor(void *context, const cd_key *key, slice url, slice descriptor,
                            uint64_t bytes);

typedef struct plugin {
    const char *name;        /* as in `digestctl config NAME` */
    const char *status_name; /* optional: its sources join those of this plugin in the status */
    const char *title;
    const option *options;
    size_t settings_bytes;

    /*
     * Leaves `*state` NULL if the settings ask for no feed. What the proxy has already is added
     * before this returns. `settings` outlives the state.
     */
    bool (*start)(const plugin_host *host, const void *settings, void **state, cd_error *err);
    /*
     * Optional. Called several times a second, soon after any input, and at once again while it
     * returns true. While `follows_logs` is true, it is called every 25 ms.
     */
    bool (*poll)(void *state);
    bool (*follows_logs)(const void *state);
    /* The loop runs on after this, so handles may be closed. */
    void (*stop)(void *state);
    /* An object of sources. One with "path" and "error", or "lines" and "bad_lines", is shown. */
    json_t *(*status)(const void *state);

    /* NULL if there is no proxy to configure. */
    bool (*write_config)(const site *where, const void *settings, cd_buf *out, cd_error *err);

    /* Optional, as are the rest. For `digestctl doctor`: what only this plugin can check. */
    void (*diagnose)(const void *state, json_t *findings);
    const plugin_route *routes;
    const foreign_format *foreign;

    /*
     * For a feed that must ask its proxy how a fetch is going. The first says that an `acquire` of
     * this URL took the lease (the URL is empty after `key:`), and the second that a sibling has
     * begun to wait for the fetch. Neither may call the host: note the key, and act on it from
     * `poll` or a timer.
     */
    void (*lease_granted)(void *state, const cd_key *key, slice url);
    void (*lease_awaited)(void *state, const cd_key *key);
    /* True makes an `acquire` answer origin at once, with no lease. `variant` is the client's. */
    bool (*skips_siblings)(void *state, const cd_key *key, uint64_t variant);
    /* The summary of an object's variants (digest/lease/variants.h), or 0. */
    uint64_t (*variants)(const void *state, const cd_key *key);
    /* Whether the socket is to trust a user that the settings do not name. */
    bool (*trusts_user)(const void *state, uid_t user);
    /* Takes the socket's `count NAME N`, from a proxy's module. It ignores unknown names. */
    void (*count)(void *state, slice name, uint64_t amount);
    /* Has the proxy carry out a purge. It must not call the host, and must copy what it keeps. */
    purge_response (*apply_purge)(void *state, const cd_purge *purge);
    /* Takes the socket's `module TEXT`, from a proxy's module. It ignores what it does not know. */
    void (*take_module_line)(void *state, module_link *link, slice text);
    void (*module_closed)(void *state, const module_link *link);
    /* Lists the objects in place of the module. False if it cannot, and the module gets `@list`. */
    bool (*list_objects)(void *state, object_visitor *visit, void *context);
} plugin;

/* Appends the result of one check. `fix` is NULL if it passed. */
void plugin_finding(json_t *findings, const char *check, const char *fix, const char *format, ...)
    __attribute__((format(printf, 4, 5)));

#endif
