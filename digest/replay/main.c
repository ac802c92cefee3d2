/* digest-replay: tells from HTTP logs and traces what peering would gain. */
#include <errno.h>
#include <libgen.h>
#include <limits.h>
#include <strings.h>
#include <sys/stat.h>
#include <unistd.h>

#include "digest/replay/report/report.h"
#include "digest/replay/settings.h"
#include "digest/replay/sim/experiment.h"
#include "digest/util/program.h"

static bool cannot_write(const char *path, cd_error *err)
{
    return CD_FAIL(err, CD_IO, "cannot write %s: %s", path, strerror(errno));
}

/* Whether the file may be overwritten: HTML by its name or first bytes, or empty. */
static bool is_page(const char *path)
{
    const char *dot = strrchr(path, '.');
    if (dot && (strcasecmp(dot, ".html") == 0 || strcasecmp(dot, ".htm") == 0))
        return true;
    char start[3] = "";
    FILE *file = fopen(path, "rb");
    if (!file)
        return false;
    const bool empty = fread(start, 1, 2, file) == 0;
    fclose(file);
    return empty || strcmp(start, "<!") == 0;
}

/* Fails before a long run, and keeps `--html a.log b.log` from overwriting a log. */
static bool check_page_path(const char *path, cd_error *err)
{
    struct stat file;
    if (stat(path, &file) != 0) {
        char copy[PATH_MAX];
        snprintf(copy, sizeof copy, "%s", path);
        if (access(dirname(copy), W_OK) != 0)
            return cannot_write(path, err);
        return true;
    }
    if (S_ISDIR(file.st_mode))
        return CD_FAIL(err, CD_INVALID, "%s is a directory; give --html a file's name", path);
    if (S_ISREG(file.st_mode) && !is_page(path))
        return CD_FAIL(err, CD_INVALID,
                       "%s exists and is not a web page; give --html a name like report.html",
                       path);
    if (access(path, W_OK) != 0)
        return cannot_write(path, err);
    return true;
}

static bool write_page(const char *path, const sim_results *sim, const verdict *v, cd_error *err)
{
    FILE *out = fopen(path, "w");
    if (!out)
        return cannot_write(path, err);
    report_html(sim, v, out);
    const bool failed = ferror(out);
    if (fclose(out) != 0 || failed)
        return cannot_write(path, err);
    return true;
}

static bool report(const replay_settings *settings, const sim_results *sim, cd_error *err)
{
    verdict v = verdict_of(sim);
    if (settings->html_to_stdout)
        report_html(sim, &v, stdout);
    else if (settings->json)
        report_json(sim, &v, stdout);
    else if (settings->csv)
        report_csv(sim, stdout, stderr);
    else
        report_text(sim, &v, stdout);
    bool ok = true;
    if (settings->html_path && !settings->html_to_stdout)
        ok = write_page(settings->html_path, sim, &v, err);
    verdict_free(&v);
    return ok;
}

static bool run_command(const replay_settings *settings, cd_error *err)
{
    if (settings->help) {
        settings_print_help(stdout);
        return true;
    }
    const bool to_file = settings->html_path && !settings->html_to_stdout;
    if (to_file && !check_page_path(settings->html_path, err))
        return false;
    sim_results sim;
    bool ok = experiment_run(&settings->sim, &sim, err);
    if (ok)
        ok = report(settings, &sim, err);
    sim_results_free(&sim);
    return ok;
}

int main(int argc, char **argv)
{
    cd_error err;
    replay_settings settings;
    int status;
    if (!settings_parse(&settings, argc, argv, &err))
        status = program_misused(&err);
    else if (settings.version)
        status = program_version();
    else if (run_command(&settings, &err))
        status = program_finish();
    else
        status = program_fail(&err);
    settings_release(&settings);
    return status;
}
