#include "peerd/ctl/setup/questions.h"

#include <ctype.h>
#include <stdio.h>
#include <unistd.h>

#include "digest/core/slice.h"

typedef struct answer_line {
    char text[64];
} answer_line;

/* Empty at the end of the input. */
static slice read_answer(answer_line *line)
{
    fflush(stdout);
    *line = (answer_line){""};
    const bool has_answer = fgets(line->text, sizeof line->text, stdin) != NULL;
    if (!has_answer || !isatty(STDIN_FILENO))
        putchar('\n');
    return slice_trim((slice){line->text, strcspn(line->text, "\n")});
}

static bool is_word_or_initial(slice answer, const char *word)
{
    return slice_is_anycase(answer, word) ||
           (answer.len == 1 && tolower((unsigned char)answer.at[0]) == word[0]);
}

bool ask_to_restart(const char *title)
{
    printf("%s changes its ports only when it restarts, and that empties its cache.\n"
           "Restart it now? [y/N] ",
           title);
    answer_line line;
    return is_word_or_initial(read_answer(&line), "yes");
}

const char *ask_on_empty(const char *title)
{
    if (!isatty(STDIN_FILENO) || !isatty(STDOUT_FILENO))
        return NULL;
    printf("When %s's cache is emptied, by a restart or by deleting it, what do you mean?\n"
           "  flush  The old pages must go, so take none back from a sibling\n"
           "  warm   They are still good, so refill it from the siblings\n",
           title);
    for (answer_line line;;) {
        fputs("flush or warm? [flush] ", stdout);
        const slice answer = read_answer(&line);
        if (answer.len == 0)
            return NULL;
        if (is_word_or_initial(answer, "flush"))
            return "flush";
        if (is_word_or_initial(answer, "warm"))
            return "warm";
    }
}
