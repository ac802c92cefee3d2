#include "peerd/config.h"

#include <limits.h>
#include <stdlib.h>
#include <strings.h>
#include <sys/un.h>
#include <unistd.h>

#include "peerd/config_file.h"
#include "plugin/connect.h"

static bool parse_name(const option *opt, const char *text, void *field, cd_error *err)
{
    (void)opt;
    return name_parse(slice_of(text), field, err);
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

static const option_type name_type = {parse_name, NULL};
static const option_type capacity_type = {parse_capacity, NULL};
static const option_type socket_type = {parse_socket, release_socket};

#define AT(field) offsetof(config, field)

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
    {"listen", "ADDR:PORT", &option_endpoint, AT(listen), "127.0.0.1:3129",
     "Where siblings fetch this node's digest"},
    {"socket", "PATH", &socket_type, AT(socket_path), PEERD_DEFAULT_SOCKET,
     "The unix socket for the proxy and digestctl"},
    {"sibling", "NAME=URL[,proxy=HOST:PORT][,icp=PORT]", &option_siblings, AT(siblings),
     .help = "A sibling to follow; repeat it. Its proxy defaults to the URL's host, on ports 3128 "
             "and 3130"},
    {"silence", "SECONDS", &option_number, AT(silence_s), "10",
     "Stop naming a sibling that has been silent this long", .min = 3, .max = 86400},
    {0},
};

static const option digest_options[] = {
    {"strategy", "NAME", &option_choice, AT(strategy), "cab", "The kind of digest to publish",
     .choice = cd_publisher_strategy},
    {"budget", "BYTES", &option_number, AT(budget_bytes), "2.5",
     "Bytes on each sibling's link for each request that the proxy serves", .min = 0.001,
     .max = 1e9},
    {"idle-rate", "BYTES", &option_number, AT(idle_bytes_per_s), "64",
     "Bytes a second on top of the budget, for heartbeats and a quiet node's changes", .max = 1e12},
    {"capacity", "N|auto", &capacity_type, AT(capacity), "auto", "How many objects the cache holds",
     .min = 1, .max = CD_MAX_CAPACITY},
    {"miss-penalty", "M", &option_number, AT(miss_penalty), "3",
     "The cost of going to the origin, where asking a sibling costs 1", .min = 1, .max = 1e6},
    {"segment-time", "SECONDS", &option_number, AT(segment_s), "600",
     "Let the controller decide this often, given enough requests; 0 waits for whole segments",
     .max = 1e7},
    {0},
};

static const option limit_options[] = {
    {"max-digest", "BYTES", &option_count, AT(max_digest_bytes), "256M",
     "The largest digest to accept, as sent and as inflated", .min = 1000, .max = 4e9},
    {"max-connections", "N", &option_count, AT(max_connections), "400",
     "Connections at once, on the port and on the socket each", .min = 1, .max = 100000},
    {"idle-timeout", "SECONDS", &option_count, AT(idle_timeout_s), "30",
     "Close an HTTP connection that neither sends nor reads for this long", .min = 1, .max = 86400},
    {"full-digests", "N", &option_count, AT(full_digests_per_minute), "600",
     "Full digests a minute for readers that join or poll", .min = 1, .max = 1e6},
    {0},
};

enum { OWN_GROUPS = 4 };

typedef struct group_list {
    option_group at[OWN_GROUPS + MAX_PLUGINS + 1];
} group_list;

static group_list groups_of(config *c)
{
    group_list groups = {{{"Options", command_options, c},
                          {"The node", node_options, c},
                          {"The digest", digest_options, c},
                          {"Limits", limit_options, c}}};
    for (size_t i = 0; plugin_at(i) && c->plugin_settings[i]; i++)
        groups.at[OWN_GROUPS + i] =
            (option_group){plugin_at(i)->title, plugin_at(i)->options, c->plugin_settings[i]};
    return groups;
}

static bool start_from_defaults(config *c, cd_error *err)
{
    *c = (config){0};
    for (size_t i = 0; plugin_at(i); i++)
        if (!(c->plugin_settings[i] = calloc(1, plugin_at(i)->settings_bytes)))
            return CD_FAIL_MEMORY(err);
    char host[HOST_NAME_MAX + 1] = "";
    gethostname(host, HOST_NAME_MAX);
    if (!name_parse((slice){host, strcspn(host, ".")}, c->name, NULL))
        name_parse(slice_of("peerd"), c->name, NULL);
    return options_preset(groups_of(c).at, err);
}

static bool apply_flags(config *c, int argc, char **argv, cd_error *err)
{
    int first;
    if (!options_parse(groups_of(c).at, argc, argv, &first, err))
        return false;
    return first == argc || CD_FAIL(err, CD_INVALID, "\"%s\" is not an option", argv[first]);
}

bool config_load(config *c, int argc, char **argv, bool *misused, cd_error *err)
{
    *misused = true;
    if (!start_from_defaults(c, err) || !apply_flags(c, argc, argv, err))
        return false;
    if (!c->file || c->help || c->version)
        return true;

    /* Only now is the file known, and the flags must come after it. */
    config flags = *c;
    *misused = false;
    const bool ok = start_from_defaults(c, err) &&
                    config_file_read(flags.file, groups_of(c).at, err) &&
                    apply_flags(c, argc, argv, err);
    config_free(&flags);
    return ok;
}

void config_free(config *c)
{
    options_release(groups_of(c).at);
    for (size_t i = 0; i < MAX_PLUGINS; i++)
        free(c->plugin_settings[i]);
    *c = (config){0};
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
