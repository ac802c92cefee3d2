#include "digest/util/program.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

int program_finish(void)
{
    if (fflush(stdout) == 0 && !ferror(stdout))
        return 0;
    cd_error err;
    cd_error_set(&err, CD_IO, "cannot write the output: %s", strerror(errno));
    return program_fail(&err);
}

int program_fail(const cd_error *err)
{
    fflush(stdout);
    fprintf(stderr, "%s: ", program_invocation_short_name);
    /* The message may quote input, whose control characters must not reach a terminal. */
    for (const char *c = err->text; *c; c++)
        fputc((unsigned char)*c < ' ' || *c == '\x7f' ? '?' : *c, stderr);
    fputc('\n', stderr);
    return 1;
}

int program_misused(const cd_error *err)
{
    program_fail(err);
    fprintf(stderr, "Try '%s --help'.\n", program_invocation_short_name);
    return 2;
}

int program_version(void)
{
    printf("%s (cabdigest) %s\n", program_invocation_short_name, PACKAGE_VERSION);
    return program_finish();
}
