/* digestctl: administers peerd over its unix socket. */
#include "digest/util/program.h"
#include "digest/util/table.h"
#include "peerd/ctl/ctl.h"
#include "plugin/client/connect.h"

enum { PURGE_TIMEOUT_S = 10, DRAIN_TIMEOUT_S = 300 };

typedef struct command {
    const char *name;
    const char *operands;
    size_t min_operands;
    size_t max_operands;
    ctl_command *run;
    const char *help;
} command;

static const command commands[] = {
    {"setup", "[PROXY] [OPTION]...", 0, 0, NULL,
     "Peer this host's proxy; see `digestctl setup --help`"},
    {"status", "", 0, 0, ctl_status, "Show what peering saved, the siblings and the digest"},
    {"mesh", "", 0, 0, ctl_mesh, "Show every node's health and savings, and who cannot hear whom"},
    {"watch", "", 0, 0, ctl_watch, "Print a line of rates every second"},
    {"doctor", "", 0, 0, ctl_doctor, "Check the live set-up, and give the fix for each fault"},
    {"why", "URL", 1, 1, ctl_why, "Say who holds a URL, and why it was not shared"},
    {"siblings", "", 0, 0, ctl_siblings, "Show the siblings alone"},
    {"lookup", "URL...|-", 1, SIZE_MAX, ctl_lookup, "List the siblings that may have each URL"},
    {"feed", "[FILE]", 0, 1, ctl_feed, "Apply lines of add URL, del URL and get URL"},
    {"purge", "[--all] URL...|-", 0, SIZE_MAX, ctl_purge,
     "Bar older copies of these objects, or purge them from every proxy"},
    {"drain", "[--undo]", 0, 0, ctl_drain,
     "Before this node stops: hand its objects to its siblings, and deliver its purges"},
    {"reload", "", 0, 0, ctl_reload, "Read the settings and certificates again"},
    {"resync", "NAME", 1, 1, ctl_admin, "Fetch a sibling's full digest again"},
    {"pause", "NAME", 1, 1, ctl_admin, "Stop following and selecting a sibling"},
    {"resume", "NAME", 1, 1, ctl_admin, "Undo a pause"},
    {"config", "PROXY", 1, 1, ctl_config, "Print the lines for the proxy's configuration"},
    {"follow", "", 0, 0, ctl_follow, "Keep Squid's cache_peer lines up to date, until stopped"},
    {"inspect", "FILE [--test URL...|-]", 1, SIZE_MAX, ctl_inspect,
     "Describe a saved digest, or test URLs against it"},
};

#define AT(field) offsetof(invocation, field)

static const option options[] = {
    {"socket", "PATH", &option_text, AT(socket_path), PEERD_DEFAULT_SOCKET, "peerd's socket",
     .letter = 's'},
    {"config", "FILE", &option_text, AT(config_file), .letter = 'c',
     .help = "With config and follow: peerd's settings (default the installed peerd.conf)"},
    {"json", NULL, &option_switch, AT(json), .help = "Print JSON"},
    {"test", NULL, &option_switch, AT(test), .help = "With inspect: print 1 or 0 for each URL"},
    {"all", NULL, &option_switch, AT(all),
     .help = "With purge: purge every node's proxy, and list who confirmed"},
    {"soft", NULL, &option_switch, AT(soft),
     .help = "With purge --all: expire the copies, and leave them for grace and revalidation"},
    {"prefix", "URL", &option_texts, AT(prefixes),
     .help = "With purge --all, in place of URLs: all that start with this; it may repeat"},
    {"tag", "TAG", &option_texts, AT(tags),
     .help = "With purge --all, in place of URLs: all that have this tag; it may repeat"},
    {"everything", NULL, &option_switch, AT(everything),
     .help = "With purge --all, in place of URLs: every copy"},
    {"undo", NULL, &option_switch, AT(undo), .help = "With drain: return this node to service"},
    {"timeout", "SECONDS", &option_number, AT(timeout_s),
     .help = "With purge --all: how long to wait for the next confirmation (default 10). With "
             "drain: how long in all (default 300)",
     .max = 86400},
    {"interval", "SECONDS", &option_number, AT(interval_s), "1",
     "With watch: the time between lines", .min = 0.05, .max = 86400},
    {"count", "N", &option_count, AT(count), .help = "With watch: stop after this many lines",
     .min = 1, .max = 1e15},
    {"reload-interval", "SECONDS", &option_number, AT(reload_interval_s), "30",
     "With follow: the least time between two reconfigurations", .min = 0.1, .max = 86400},
    {"help", NULL, &option_switch, AT(help), .help = "Print this help", .letter = 'h'},
    {"version", NULL, &option_switch, AT(version), .help = "Print the version"},
    {0},
};

static int print_help(const option_group *groups)
{
    text_table table = {.align = "ll"};
    puts("Usage: digestctl [OPTION]... COMMAND\nAdminister peerd.\n\nCommands:");
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        table_row(&table, "  %s %s\t%s", commands[i].name, commands[i].operands, commands[i].help);
    table_print(&table, stdout);
    options_print_help(groups, stdout);
    return program_finish();
}

static bool has_valid_operands(const command *cmd, const invocation *call)
{
    const bool has_purge_options =
        call->all || call->soft || call->everything || call->prefixes.count + call->tags.count > 0;
    const bool tests_urls = cmd->run == ctl_inspect && call->operand_count > 1;
    return call->operand_count >= cmd->min_operands && call->operand_count <= cmd->max_operands &&
           call->test == tests_urls && (!call->undo || cmd->run == ctl_drain) &&
           (cmd->run == ctl_purge ? ctl_purge_is_valid(call) : !has_purge_options);
}

static const command *find_command(invocation *call, char **words, size_t count, cd_error *err)
{
    for (size_t i = 0; count > 0 && i < COUNT_OF(commands); i++) {
        if (strcmp(words[0], commands[i].name) != 0)
            continue;
        call->command = commands[i].name;
        call->operands = words + 1;
        call->operand_count = count - 1;
        if (commands[i].run && has_valid_operands(&commands[i], call))
            return &commands[i];
        cd_error_set(
            err, CD_INVALID, "usage: %s %s%s", commands[i].name, commands[i].operands,
            commands[i].run == ctl_purge
                ? ", or purge --all [--soft] URL...|- | --prefix URL | --tag TAG | --everything"
                : "");
        return NULL;
    }
    if (count > 0)
        cd_error_set(err, CD_INVALID, "there is no command \"%s\"", words[0]);
    else
        cd_error_set(err, CD_INVALID, "name a command");
    return NULL;
}

static int run(invocation *call, const option_group *groups, int argc, char **argv)
{
    cd_error err;
    int first;
    if (!options_preset(groups, &err))
        return program_misused(&err);
    if (!options_parse(groups, argc, argv, &first, &err))
        return program_misused(&err);
    if (call->version)
        return program_version();
    if (call->help)
        return print_help(groups);
    const command *cmd = find_command(call, argv + first, (size_t)(argc - first), &err);
    if (!cmd)
        return program_misused(&err);
    if (call->timeout_s < 0)
        call->timeout_s = cmd->run == ctl_drain ? DRAIN_TIMEOUT_S : PURGE_TIMEOUT_S;
    if (!cmd->run(call, &err))
        return program_fail(&err);
    return program_finish();
}

int main(int argc, char **argv)
{
    /* Its options are peerd's, and some have the names of ours. */
    if (argc > 1 && strcmp(argv[1], "setup") == 0)
        return ctl_setup(argc - 1, argv + 1);
    invocation call = {.timeout_s = -1};
    const option_group groups[] = {{"Options", options, &call}, {0}};
    const int status = run(&call, groups, argc, argv);
    options_release(groups);
    return status;
}
