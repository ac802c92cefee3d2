#include "digest/util/path.h"

#include <stdio.h>
#include <unistd.h>

bool path_make_absolute(const char *given, full_path *out)
{
    char cwd[PATH_MAX];
    if (given[0] != '/' && getcwd(cwd, sizeof cwd))
        snprintf(out->text, sizeof out->text, "%s/%s", cwd, given);
    else
        snprintf(out->text, sizeof out->text, "%s", given);
    return out->text[0] == '/';
}
