#include "peerd/config/config.h"

#include <grp.h>
#include <limits.h>
#include <math.h>
#include <pwd.h>
#include <stdlib.h>
#include <strings.h>
#include <sys/un.h>
#include <unistd.h>

#include "cabdigest/replica.h"
#include "peerd/config/config_file.h"
#include "plugin/client/connect.h"

static bool parse_name(const option *opt, const char *text, void *field, cd_error *err)
{
    (void)opt;
    return name_parse(slice_of(text), field, err);
}

/* Where Kubernetes gives no zone, the flag is there and empty. */
static bool parse_zone(const option *opt, const char *text, void *field, cd_error *err)
{
    *(char *)field = '\0';
    return !text[0] || parse_name(opt, text, field, err);
}

static bool parse_capacity(const option *opt, const char *text, void *field, cd_error *err)
{
    if (strcasecmp(text, "auto") != 0)
        return option_count.parse(opt, text, field, err);
    *(uint64_t *)field = CD_CAPACITY_AUTO;
    return true;
}

static bool parse_socket(const option *opt, const char *text, void *field, cd_error *err)
{
    const size_t limit = sizeof(struct sockaddr_un){0}.sun_path - 1;
    if (strlen(text) > limit)
        return CD_FAIL(err, CD_INVALID,
                       "is longer than the %zu bytes that a socket's path may have", limit);
    return option_text.parse(opt, text, field, err);
}

static void release_socket(void *field)
{
    option_text.release(field);
}

static bool parse_mode(const option *opt, const char *text, void *field, cd_error *err)
{
    (void)opt;
    uint64_t mode;
    if (!slice_to_uint(slice_of(text), 8, &mode) || mode > 0777)
        return CD_FAIL(err, CD_INVALID, "is not a mode in octal; write one like 0660");
    *(mode_t *)field = (mode_t)mode;
    return true;
}

static bool parse_owner(const option *opt, const char *text, void *field, cd_error *err)
{
    (void)opt;
    file_owner *owner = field;
    slice group = slice_of(text);
    const slice user = slice_until(&group, ':');
    char name[128];
    snprintf(name, sizeof name, "%.*s", SLICE_ARG(user));
    uint64_t uid = (uid_t)-1;
    uint64_t gid = (gid_t)-1;
    const struct passwd *known_user = user.len > 0 ? getpwnam(name) : NULL;
    if (user.len > 0 && !known_user && !slice_to_uint(user, 10, &uid))
        return CD_FAIL(err, CD_INVALID, "names no user of this system");
    owner->user = known_user ? known_user->pw_uid : (uid_t)uid;
    const struct group *known_group = group.len > 0 ? getgrnam(group.at) : NULL;
    if (group.len > 0 && !known_group && !slice_to_uint(group, 10, &gid))
        return CD_FAIL(err, CD_INVALID, "names no group of this system");
    owner->group = known_group ? known_group->gr_gid : (gid_t)gid;
    return true;
}

static bool parse_keep(const option *opt, const char *text, void *field, cd_error *err)
{
    (void)opt;
    if (!cd_keep_rule_parse(text, field))
        return CD_FAIL(err, CD_INVALID, "is unknown; choose from always, never, hot");
    return true;
}

static bool parse_missed_purges(const option *opt, const char *text, void *field, cd_error *err)
{
    (void)opt;
    bool *flushes = field;
    *flushes = strcmp(text, "flush") == 0;
    if (!*flushes && strcmp(text, "withhold") != 0)
        return CD_FAIL(err, CD_INVALID, "is neither withhold nor flush");
    return true;
}

static bool parse_generation(const option *opt, const char *text, void *field, cd_error *err)
{
    (void)opt;
    for (size_t i = 0; text[i]; i++)
        if (text[i] < ' ' || text[i] > '~' || i == MAX_GENERATION_LEN)
            return CD_FAIL(err, CD_INVALID, "must be at most %d printable ASCII characters",
                           MAX_GENERATION_LEN);
    memcpy(field, text, strlen(text) + 1);
    return true;
}

static bool parse_on_empty(const option *opt, const char *text, void *field, cd_error *err)
{
    (void)opt;
    if (strcmp(text, "warm") != 0 && strcmp(text, "flush") != 0)
        return CD_FAIL(err, CD_INVALID, "is neither warm nor flush");
    *(on_empty_rule *)field = strcmp(text, "warm") == 0 ? ON_EMPTY_WARM : ON_EMPTY_FLUSH;
    return true;
}

static const option_type generation_type = {parse_generation, .single = true};
static const option_type on_empty_type = {parse_on_empty, .single = true};
static const option_type missed_purges_type = {parse_missed_purges, .single = true};
static const option_type keep_type = {parse_keep, .single = true};
static const option_type mode_type = {parse_mode, .single = true};
static const option_type owner_type = {parse_owner, .single = true};
static const option_type name_type = {parse_name, .single = true};
static const option_type zone_type = {parse_zone, .single = true};
static const option_type capacity_type = {parse_capacity, .single = true};
static const option_type socket_type = {parse_socket, release_socket, .single = true};

#define AT(field) offsetof(config, field)
#define TEXT_OF(x) #x
#define EXPANDED_TEXT_OF(x) TEXT_OF(x)

static const option command_options[] = {
    {"config", "FILE", &option_text, AT(file), .letter = 'c', .flag_only = true,
     .help = "Read settings from FILE; flags override it"},
    {"check", NULL, &option_switch, AT(check), .flag_only = true,
     .help = "Check the settings and exit"},
    {"help", NULL, &option_switch, AT(help), .letter = 'h', .flag_only = true,
     .help = "Print this help"},
    {"version", NULL, &option_switch, AT(version), .flag_only = true, .help = "Print the version"},
    {0},
};

static const option node_options[] = {
    {"name", "NAME", &name_type, AT(name), .help = "This node's name (default the host's)"},
    {"zone", "NAME", &zone_type, AT(zone),
     .help = "Where this node runs, such as its availability zone. Siblings learn it"},
    {"listen", "ADDR:PORT", &option_endpoint, AT(listen), "127.0.0.1:3129",
     "Where siblings fetch this node's digest"},
    {"socket", "PATH", &socket_type, AT(socket_path), PEERD_DEFAULT_SOCKET,
     "The unix socket for the proxy and digestctl"},
    {"socket-owner", "USER[:GROUP]", &owner_type, AT(socket_owner),
     .help =
         "The socket's owner. That user and group may change things, as root and peerd's own may"},
    {"socket-mode", "MODE", &mode_type, AT(socket_mode), "0666",
     "The socket's mode. Whoever else can open it may only send queries"},
    {"state-dir", "DIR", &option_text, AT(state_dir),
     .help = "Where to keep the keys, the purges and the controller's state across restarts"},
    {0},
};

static const option sibling_options[] = {
    {"sibling", "NAME=URL[,proxy=HOST:PORT][,icp=PORT][,cost=N][,digest=squid][,tls=no]",
     &option_siblings, AT(live.siblings),
     .help =
         "A sibling to follow; repeat it. Its proxy defaults to the URL's host, on ports 3128 "
         "and 3130, and the cost of asking it to 1. With digest=squid it is a Squid with no peerd. "
         "With tls=no it has no squid-tls-port"},
    {"sibling-dns", "URL[,proxy=PORT][,icp=PORT][,cost=N]", &option_sibling_names,
     AT(live.sibling_names),
     .help = "Follow every address of the URL's host name, except this node's own; it may repeat"},
    {"zone-cost", "N", &option_number, AT(live.zone_cost), "2",
     "The cost of asking a sibling in another zone. Above miss-penalty, only purges cross zones",
     .min = 0.001, .max = 1e9},
    {"drain-rate", "BYTES", &option_count, AT(live.drain_bytes_per_s), "50M",
     "Bytes a second that the siblings fetch from this node while it drains", .min = 1000,
     .max = 1e12},
    {"resolve-interval", "SECONDS", &option_number, AT(live.resolve_s), "5",
     "How often to look those names up", .min = 0.1, .max = 86400},
    {"silence", "SECONDS", &option_number, AT(live.silence_s), "10",
     "Stop selecting a sibling that has been silent this long", .min = 3, .max = 86400},
    {"poll-interval", "SECONDS", &option_number, AT(live.poll_s), "60",
     "How often to ask a sibling with no peerd for a newer digest", .min = 0.1, .max = 86400},
    {"purge-hold", "SECONDS", &option_count, AT(live.purge_hold_s), "604800",
     "How long a purge bars the siblings' copies that are not known to be newer", .min = 1,
     .max = 1e9},
    {"max-purges", "N", &option_count, AT(live.max_purges), "1M",
     "Purges to remember; past this the oldest are forgotten", .min = 1000, .max = 1e9},
    {0},
};

static const option budget_options[] = {
    {"budget", "BYTES", &option_number, AT(live.budget_bytes), "2.5",
     "Bytes on each sibling's link for each request that the proxy serves", .min = 0.001,
     .max = 1e9},
    {"idle-rate", "BYTES", &option_number, AT(live.idle_bytes_per_s), "64",
     "Bytes a second on top of the budget, for heartbeats and a quiet node's changes", .max = 1e12},
    {"packet-overhead", "BYTES", &option_count, AT(live.packet_overhead_bytes), "0",
     "Charge each packet this much more; 104 covers TCP over IPv4, and the ACK",
     .max = CD_MAX_PACKET_OVERHEAD},
    {"full-digests", "N", &option_count, AT(live.full_digests_per_minute), "600",
     "Full digests a minute for readers that join or poll", .min = 1, .max = 1e6},
    {0},
};

static const option access_options[] = {
    {"secret-file", "FILE", &option_text, AT(live.secret_file),
     .help = "The secret that siblings must prove to each other; two lines during a rotation"},
    {"purge-token-file", "FILE", &option_text, AT(live.purge_token_file),
     .help =
         "The bearer token for POST /purge, which is off without it; two lines during a rotation"},
    {"allow", "NETWORK,...", &option_networks, AT(live.allow),
     .help = "Serve only these addresses; it may repeat"},
    {"allow-proxied", "NETWORK,...", &option_networks, AT(live.allow_proxied),
     .help = "Serve requests that a proxy at these addresses relays, as for monitoring"},
    {"stock-peers", "NETWORK,...", &option_networks, AT(live.stock_peers),
     .help = "Squids without peerd that get their digest with no secret, as siblings with "
             "digest=squid do"},
    {"insecure", NULL, &option_switch, AT(live.insecure),
     .help = "Listen beyond loopback with neither a secret nor an allow-list"},
    {0},
};

static const option tls_options[] = {
    {"tls-cert", "FILE", &option_text, AT(tls_cert),
     .help = "Serve HTTPS with this certificate, and show it to siblings"},
    {"tls-key", "FILE", &option_text, AT(tls_key), .help = "Its private key"},
    {"tls-ca", "FILE", &option_text, AT(tls_ca),
     .help = "Trust these authorities alone, and have readers show a certificate from one"},
    {"plain-listen", "ADDR:PORT", &option_endpoint, AT(plain_listen),
     .help = "A second port, without TLS, for this node's proxy, stock Squids and monitoring"},
    {0},
};

static const option digest_options[] = {
    {"strategy", "NAME", &option_choice, AT(strategy), "cab", "The kind of digest to publish",
     .choice = cd_publisher_strategy},
    {"capacity", "N|auto", &capacity_type, AT(capacity), "auto", "How many objects the cache holds",
     .min = 1, .max = CD_MAX_CAPACITY},
    {"miss-penalty", "M", &option_number, AT(miss_penalty), "3",
     "The cost of going to the origin, where asking a sibling costs 1", .min = 1, .max = 1e6},
    {"segment-time", "SECONDS", &option_number, AT(segment_s), "600",
     "Let the controller decide this often, given enough requests; 0 waits for whole segments",
     .max = 1e7},
    {0},
};

static const option miss_options[] = {
    {"collapse", "SECONDS", &option_number, AT(collapse_s), "0",
     "Let a miss wait this long for a sibling that is already fetching the object", .max = 600},
    {"keep", "always|never|hot", &keep_type, AT(keep),
     .help = "Whether to store a copy that came from a sibling (default as the proxy does)"},
    {0},
};

static const option purge_options[] = {
    {"purge-siblings", NULL, &option_switch, AT(purge_siblings),
     .help = "Send this proxy's purges to the siblings that set this too, and apply theirs"},
    {"purge-log", "BYTES", &option_count, AT(purge_log_bytes), "16M",
     "How much to keep of this node's purges, for siblings to catch up from", .min = 1000,
     .max = 1e9},
    {"missed-purges", "withhold|flush", &missed_purges_type, AT(flushes_after_missed_purges),
     "withhold",
     "After missing more than a sibling's log holds, stop sharing older copies, or also flush the "
     "proxy"},
    {"tag-header", "NAME", &name_type, AT(tag_header),
     .help = "A response header with tags, besides Surrogate-Key, xkey, Cache-Tag, Cache-Tags and "
             "Cache-Groups"},
    {"generation", "TEXT", &generation_type, AT(generation),
     .help = "The site's version. Copies are shared only within one, and a change purges this "
             "node's"},
    {"on-empty", "warm|flush", &on_empty_type, AT(on_empty),
     .help = "When the proxy's cache is emptied, refill it from the siblings, or take no older "
             "copy from them"},
    {0},
};

static const option limit_options[] = {
    {"max-digest", "BYTES", &option_count, AT(max_digest_bytes),
     EXPANDED_TEXT_OF(CD_DEFAULT_MAX_DIGEST_BYTES),
     "The largest digest to accept, as sent and as inflated", .min = 1000, .max = 4e9},
    {"max-connections", "N", &option_count, AT(max_connections), "4096",
     "Connections at once, on each port and on the socket", .min = 1, .max = 100000},
    {"idle-timeout", "SECONDS", &option_count, AT(idle_timeout_s), "30",
     "Close an HTTP connection that neither sends nor reads for this long", .min = 1, .max = 86400},
    {0},
};

enum { MAX_OWN_GROUPS = 16 };

typedef struct group_list {
    option_group at[MAX_OWN_GROUPS + MAX_PLUGINS + 1];
} group_list;

/* A group whose values are recorded in `fixed` takes effect only at a restart. */
static group_list groups_of(config *c)
{
    group_list groups = {{{"Options", command_options, c},
                          {"The node", node_options, c, &c->fixed},
                          {"Siblings (reloadable)", sibling_options, c},
                          {"The budget (reloadable)", budget_options, c},
                          {"Access (reloadable)", access_options, c},
                          {"TLS", tls_options, c, &c->fixed},
                          {"The digest", digest_options, c, &c->fixed},
                          {"Misses", miss_options, c, &c->fixed},
                          {"Purges", purge_options, c, &c->fixed},
                          {"Limits", limit_options, c, &c->fixed}}};
    option_group *next = groups.at;
    while (next->table)
        next++;
    for (size_t i = 0; plugin_at(i) && c->plugin_settings[i]; i++)
        next[i] = (option_group){plugin_at(i)->title, plugin_at(i)->options, c->plugin_settings[i],
                                 &c->fixed};
    return groups;
}

static bool start_from_defaults(config *c, cd_error *err)
{
    *c = (config){.socket_owner = {(uid_t)-1, (gid_t)-1}};
    for (size_t i = 0; plugin_at(i); i++) {
        c->plugin_settings[i] = calloc(1, plugin_at(i)->settings_bytes);
        if (!c->plugin_settings[i])
            return CD_FAIL_MEMORY(err);
    }
    char host[HOST_NAME_MAX + 1] = "";
    gethostname(host, HOST_NAME_MAX);
    if (!name_parse((slice){host, strcspn(host, ".")}, c->name, NULL))
        name_parse(slice_of("peerd"), c->name, NULL);
    return options_preset(groups_of(c).at, err);
}

/* A second pass does not repeat the warnings. */
static bool apply_flags(config *c, int argc, char **argv, bool again, cd_error *err)
{
    int first;
    text_list given = {0};
    const bool ok =
        options_parse_noting(groups_of(c).at, argc, argv, &first, again ? NULL : &given, err);
    text_list_free(&given);
    if (!ok)
        return false;
    if (first < argc)
        return CD_FAIL(err, CD_INVALID, "\"%s\" is not an option", argv[first]);
    return true;
}

/* `file` may be NULL. */
static bool load(config *c, const char *file, int argc, char **argv, cd_error *err)
{
    if (!start_from_defaults(c, err))
        return false;
    if (!config_file_read(file, groups_of(c).at, err))
        return false;
    return apply_flags(c, argc, argv, file != NULL, err);
}

bool config_load(config *c, int argc, char **argv, bool *misused, cd_error *err)
{
    *misused = true;
    if (!load(c, NULL, argc, argv, err))
        return false;
    if (!c->file || c->help || c->version)
        return true;

    /* The flags gave the file's path. Load again, since they must override the file. */
    config flags = *c;
    *misused = false;
    const bool ok = load(c, flags.file, argc, argv, err);
    config_free(&flags);
    return ok;
}

bool config_collect_flags(const option_group *own, int argc, char **argv, int *first_operand,
                          text_list *settings, cd_error *err)
{
    config c;
    bool ok = start_from_defaults(&c, err);
    if (ok) {
        group_list groups = groups_of(&c);
        for (option_group *group = groups.at; group->table; group++)
            group->transcript = settings;
        groups.at[0] = *own;
        ok = options_parse(groups.at, argc, argv, first_operand, err);
    }
    config_free(&c);
    return ok;
}

bool config_load_settings(config *c, const text_list *settings, cd_error *err)
{
    bool ok = start_from_defaults(c, err);
    for (size_t i = 0; ok && i < settings->count; i++) {
        slice value = slice_of(settings->items[i]);
        const slice key = slice_until(&value, '=');
        char name[128];
        snprintf(name, sizeof name, "%.*s", SLICE_ARG(key));
        ok = options_set(groups_of(c).at, name, value.at, NULL, err);
    }
    return ok;
}

bool config_load_file(config *c, const char *file, cd_error *err)
{
    if (!start_from_defaults(c, err))
        return false;
    return config_file_read(file, groups_of(c).at, err);
}

const option *config_option(slice name)
{
    config c = {0};
    const group_list groups = groups_of(&c);
    for (const option_group *group = groups.at + 1; group->table; group++)
        for (const option *opt = group->table; opt->name; opt++)
            if (slice_is(name, opt->name))
                return opt;
    for (size_t i = 0; plugin_at(i); i++)
        for (const option *opt = plugin_at(i)->options; opt->name; opt++)
            if (slice_is(name, opt->name))
                return opt;
    return NULL;
}

void config_free(config *c)
{
    options_release(groups_of(c).at);
    text_list_free(&c->fixed);
    for (size_t i = 0; i < MAX_PLUGINS; i++)
        free(c->plugin_settings[i]);
    *c = (config){0};
}

site config_site(const config *c, const char *socket_path)
{
    site where = {.name = c->name,
                  .tls_cert = c->tls_cert,
                  .tls_key = c->tls_key,
                  .tls_ca = c->tls_ca,
                  .socket_path = socket_path,
                  .listen = c->listen,
                  .collapse_ms = (uint32_t)ceil(1000 * c->collapse_s),
                  .keep = c->keep,
                  .on_empty = c->on_empty,
                  .tag_header = c->tag_header,
                  .purge_siblings = c->purge_siblings};
    secrets_give_credentials(&c->live.secrets, &where);
    return where;
}

void config_print_help(FILE *out)
{
    config c;
    fputs("Usage: peerd [OPTION]...\n"
          "Publish a proxy's cache digest and follow those of its siblings.\n"
          "Each option after the first four is also a key of the config file: budget = 2.5\n",
          out);
    if (start_from_defaults(&c, NULL))
        options_print_help(groups_of(&c).at, out);
    config_free(&c);
}
