/* digest-replay: tells from HTTP logs and traces what peering would gain. */
#include <errno.h>
#include <libgen.h>
#include <stdlib.h>
#include <strings.h>
#include <sys/stat.h>
#include <unistd.h>

#include "digest/replay/experiment.h"
#include "digest/replay/report/report.h"
#include "digest/util/program.h"

static bool page_to_stdout(const replay_settings *settings)
{
    return settings->html_path && strcmp(settings->html_path, "-") == 0;
}

static bool cannot_write(const char *path, cd_error *err)
{
    return CD_FAIL(err, CD_IO, "cannot write %s: %s", path, strerror(errno));
}

/* By its name or by its start. An empty file has nothing to lose. */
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

/* Before a long run, and lest `--html a.log b.log` destroy a log. */
static bool check_page_path(const char *path, cd_error *err)
{
    struct stat file;
    if (stat(path, &file) != 0) {
        char *copy = strdup(path);
        const bool ok = (copy && access(dirname(copy), W_OK) == 0) || cannot_write(path, err);
        free(copy);
        return ok;
    }
    if (S_ISDIR(file.st_mode))
        return CD_FAIL(err, CD_INVALID, "%s is a directory; give --html a file's name", path);
    if (S_ISREG(file.st_mode) && !is_page(path))
        return CD_FAIL(err, CD_INVALID,
                       "%s exists and is not a web page; give --html a name like report.html",
                       path);
    return access(path, W_OK) == 0 || cannot_write(path, err);
}

static bool write_page(const char *path, const findings *found, const verdict *v, cd_error *err)
{
    FILE *out = fopen(path, "w");
    if (!out)
        return cannot_write(path, err);
    report_html(found, v, out);
    const bool failed = ferror(out);
    return (fclose(out) == 0 && !failed) || cannot_write(path, err);
}

static bool report(const findings *found, cd_error *err)
{
    const replay_settings *settings = found->settings;
    verdict v = verdict_reach(found);
    if (page_to_stdout(settings))
        report_html(found, &v, stdout);
    else if (settings->json)
        report_json(found, &v, stdout);
    else if (settings->csv)
        report_csv(found, stdout, stderr);
    else
        report_text(found, &v, stdout);
    const bool ok = !settings->html_path || page_to_stdout(settings) ||
                    write_page(settings->html_path, found, &v, err);
    verdict_free(&v);
    return ok;
}

static int replay(const replay_settings *settings)
{
    cd_error err;
    if (settings->html_path && !page_to_stdout(settings) &&
        !check_page_path(settings->html_path, &err))
        return program_fail(&err);
    findings found;
    const bool ok = experiment_run(settings, &found, &err) && report(&found, &err);
    findings_free(&found);
    return ok ? program_finish() : program_fail(&err);
}

static int help(void)
{
    settings_print_help(stdout);
    return program_finish();
}

int main(int argc, char **argv)
{
    cd_error err;
    replay_settings settings;
    const int status = !settings_parse(&settings, argc, argv, &err) ? program_misused(&err)
                       : settings.version                           ? program_version()
                       : settings.help                              ? help()
                                                                    : replay(&settings);
    settings_release(&settings);
    return status;
}
