/* digest-replay: measures digest strategies on HTTP logs and traces. */
#include <stdlib.h>

#include "digest/replay/report.h"
#include "digest/util/program.h"

static int replay(const replay_settings *settings)
{
    cd_error err;
    findings found;
    const bool ok = experiment_run(settings, &found, &err);
    if (ok)
        (settings->json ? report_json : report_text)(settings, &found, stdout);
    free(found.results);
    return ok ? program_finish() : program_fail(&err);
}

int main(int argc, char **argv)
{
    cd_error err;
    replay_settings settings;
    if (!settings_parse(&settings, argc, argv, &err))
        return program_misused(&err);
    if (settings.version)
        return program_version();
    if (!settings.help)
        return replay(&settings);
    settings_print_help(stdout);
    return program_finish();
}
