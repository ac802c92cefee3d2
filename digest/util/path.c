#include "digest/util/path.h"

#include <stdio.h>
#include <string.h>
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

bool path_beside_program(const char *name, full_path *out)
{
    char program[PATH_MAX];
    const ssize_t len = readlink("/proc/self/exe", program, sizeof program);
    const char *slash = len > 0 ? memrchr(program, '/', (size_t)len) : NULL;
    if (!slash)
        return false;
    snprintf(out->text, sizeof out->text, "%.*s/%s", (int)(slash - program), program, name);
    return true;
}
