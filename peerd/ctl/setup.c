/* digestctl setup: its command line, and the run of doctor that ends it. */
#include "peerd/ctl/setup/setup.h"

#include "digest/util/program.h"
#include "peerd/config/config.h"
#include "peerd/ctl/ctl.h"
#include "plugin/setup/process.h"

enum { SETTLE_MS = 1500 }; /* for peerd to try its siblings, and to reach the proxy */

typedef struct command_line {
    setup_request request;
    bool help;
} command_line;

#define AT(field) offsetof(command_line, request.field)

static const option options[] = {
    {"dry-run", NULL, &option_switch, AT(dry_run), .letter = 'n',
     .help = "Print the diffs, and change nothing"},
    {"undo", NULL, &option_switch, AT(undo), .help = "Restore every file, and stop peerd"},
    {"yes", NULL, &option_switch, AT(yes), .letter = 'y',
     .help = "Ask nothing. If Varnish must restart, that empties its cache"},
    {"no-restart", NULL, &option_switch, AT(no_restart),
     .help = "Never restart Varnish; only the undo of a setup by release 0.2 would"},
    {"proxy-config", "FILE", &option_text, AT(proxy_config),
     .help = "The proxy's main configuration file (default the one that its service uses)"},
    {"config", "FILE", &option_text, AT(config), .letter = 'c',
     .help = "Where to write peerd's settings (default the installed peerd.conf)"},
    {"help", NULL, &option_switch, offsetof(command_line, help), .letter = 'h',
     .help = "Print this help"},
    {0},
};

static int print_help(const option_group *groups)
{
    puts("Usage: digestctl setup [squid|nginx|varnish] [OPTION]...\n"
         "Configure peerd and this host's proxy, check both, and put them into service.\n\n"
         "Give the siblings in one of these ways, alike on every node:\n"
         "  digestctl setup --sibling-dns http://caches.example.org:3129\n"
         "  digestctl setup --sibling west=http://192.0.2.1:3129 --sibling "
         "east=http://192.0.2.2:3129");
    options_print_help(groups, stdout);
    puts("\nEvery setting that `peerd --help` lists is an option too, and goes into peerd.conf.");
    return program_finish();
}

static bool parse(command_line *line, const option_group *own, int argc, char **argv, cd_error *err)
{
    setup_request *request = &line->request;
    int first;
    if (!config_collect_flags(own, argc, argv, &first, &request->settings, err))
        return false;
    if (argc - first > 1)
        return CD_FAIL(err, CD_INVALID, "usage: setup [squid|nginx|varnish] [OPTION]...");
    if (request->yes && request->no_restart)
        return CD_FAIL(err, CD_INVALID, "give --yes or --no-restart, not both");
    if (request->undo && request->settings.count > 0)
        return CD_FAIL(err, CD_INVALID, "--undo takes none of peerd's settings");
    request->proxy = first < argc ? argv[first] : NULL;
    return true;
}

/* The first node has no sibling that is up, so a fault does not fail setup. */
static void run_doctor(file_path socket_path)
{
    sleep_ms(SETTLE_MS);
    puts("\n$ digestctl doctor");
    cd_error err;
    const invocation call = {.socket_path = socket_path.text};
    if (!ctl_doctor(&call, &err))
        printf("doctor: %s. A sibling is a fault until it too has been set up.\n", err.text);
    putchar('\n');
}

static int run(command_line *line, const option_group *groups, int argc, char **argv)
{
    cd_error err;
    if (!parse(line, groups, argc, argv, &err))
        return program_misused(&err);
    if (line->help)
        return print_help(groups);
    setup_result result;
    if (!setup_run(&line->request, &result, &err))
        return program_fail(&err);
    if (*result.socket_path.text)
        run_doctor(result.socket_path);
    fputs(buf_text(&result.next_steps).at, stdout);
    cd_buf_free(&result.next_steps);
    return program_finish();
}

int ctl_setup(int argc, char **argv)
{
    setvbuf(stdout, NULL, _IOLBF, 0); /* its steps and others' messages keep their order */
    command_line line = {0};
    const option_group groups[] = {{"Options", options, &line}, {0}};
    const int status = run(&line, groups, argc, argv);
    options_release(groups);
    text_list_free(&line.request.settings);
    return status;
}
