/* What `digestctl setup` needs from the code for one proxy. */
#ifndef PLUGIN_SETUP_PROXY_H
#define PLUGIN_SETUP_PROXY_H

#include "plugin/api/plugin.h"
#include "plugin/setup/changes.h"
#include "plugin/setup/service.h"

/* How the output of `digestctl config` starts, for every proxy. */
#define GENERATED_START "# Peering for "

enum { MAX_ACCOUNT_LEN = 63 };

typedef struct port_set {
    uint8_t bits[(UINT16_MAX + 1) / 8];
} port_set;

static inline void port_set_add(port_set *set, uint16_t port)
{
    set->bits[port / 8] |= (uint8_t)(1U << port % 8);
}

static inline bool port_set_has(const port_set *set, uint16_t port)
{
    return set->bits[port / 8] >> port % 8 & 1;
}

/* Where the siblings reach a node. */
typedef struct node_ports {
    uint16_t peerd;
    uint16_t proxy;
    uint16_t icp;
} node_ports;

/* The proxy as the site has it. */
typedef struct proxy_site {
    service_command command;
    file_path conf;
    bool is_running;
    bool is_on_some_addresses;       /* it does not listen on all, so the siblings' port must not */
    pid_t pid;                       /* if it is signalled directly */
    char user[MAX_ACCOUNT_LEN + 1];  /* of its workers */
    char group[MAX_ACCOUNT_LEN + 1]; /* empty for that user's own */

    port_set ports;            /* all the TCP ports that its configuration names */
    port_set usable;           /* those of them that can serve siblings as they are */
    node_ports current;        /* what an earlier setup gave it, or 0 */
    uint16_t current_tls_port; /* likewise */
    node_ports required;       /* what its configuration settles, or 0 */

    text_list readable; /* what peerd reads, besides `conf` and the paths among its settings */
    text_list writable; /* the directories in which peerd removes what is purged */
    void *details;      /* the proxy's own; one block from malloc */
} proxy_site;

typedef struct proxy_plan {
    const proxy_site *proxy;
    node_ports ports;
    const site *where;
    const void *settings; /* of the plugin with the same name */
    change_list *changes;
} proxy_plan;

/* Sets one of peerd's settings, unless the operator has. */
typedef void setting_sink(void *context, const char *key, const char *value);

typedef struct proxy_setup {
    const char *name;    /* of its plugin */
    const char *service; /* NULL if it has that name */
    const char *title;
    const char *program;
    const char *default_conf;
    char conf_letter;           /* the option of its command line that names another */
    const char *init_arguments; /* for service_command_read() */
    const char *manual_steps;

    /* The settings that name its ports, if there are such. With `icp_key` it answers ICP. */
    const char *port_key;
    const char *icp_key;
    bool port_has_host; /* `port_key` takes ADDRESS:PORT */
    /* Its configuration lists the siblings, so `digestctl follow` must run beside it. */
    bool lists_siblings;
    /* Packages run further instances of it, under services of their own. */
    bool has_instances;

    /* Optional: this one, or the same proxy under the name that it has on this host. */
    const struct proxy_setup *(*as_installed)(void);
    /*
     * Reads the configuration, given `command` and `conf`. CD_UNSUPPORTED says that it is no cache.
     * Even after an error, `check` and `reload` can be used.
     */
    bool (*survey)(proxy_site *proxy, cd_error *err);
    /* Optional: the setting that opens a TLS port for siblings. NULL if the build has no TLS. */
    const char *(*tls_port_key)(void);
    /* Optional. */
    void (*recommend)(const proxy_site *proxy, setting_sink *set, void *context);
    bool (*plan)(const proxy_plan *plan, cd_error *err);
    /* Runs the proxy's own parser. */
    bool (*check)(const proxy_site *proxy, cd_error *err);
    /* Keeps the cache. */
    bool (*reload)(const proxy_site *proxy, cd_error *err);
} proxy_setup;

static inline const char *proxy_service(const proxy_setup *kind)
{
    return kind->service ? kind->service : kind->name;
}

/* Plans the file that the proxy includes. It never replaces one of the site's own. */
typedef bool config_writer(const site *where, const void *settings, cd_buf *out, cd_error *err);
bool proxy_plan_file(const proxy_plan *plan, config_writer *write, const char *path, cd_error *err);

/* Fails if the path has a control character, or one of `refused`. */
bool check_path_fits(const char *path, const char *refused, const char *format, cd_error *err);

#endif
