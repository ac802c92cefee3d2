/* digest-replay's command line. */
#ifndef REPLAY_SETTINGS_H
#define REPLAY_SETTINGS_H

#include "digest/replay/sim/config.h"

typedef struct replay_settings {
    sim_config sim;
    const char *spread; /* as given; sim.spread is its value */
    const char *keep;   /* likewise */
    bool json;
    bool csv;
    char *html_path;
    bool html_to_stdout; /* the path is "-" */
    bool help;
    bool version;
} replay_settings;

/* Refuses what is wrong whatever the log holds. Release the settings either way. */
bool settings_parse(replay_settings *settings, int argc, char **argv, cd_error *err);
void settings_release(replay_settings *settings);
void settings_print_help(FILE *out);

#endif
