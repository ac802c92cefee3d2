#include "digest/replay/sim/progress.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "digest/util/clock.h"
#include "digest/util/table.h"

enum { WIDTH = 24, FRAMES_PER_S = 10 };

progress_bar progress_start(void)
{
    const char *terminal = getenv("TERM");
    const bool dumb = terminal && strcmp(terminal, "dumb") == 0;
    return (progress_bar){.enabled = isatty(STDERR_FILENO) && !dumb, .start_s = clock_now_s()};
}

void progress_show(progress_bar *bar, double fraction, uint64_t requests)
{
    if (!bar->enabled || (bar->drawn && clock_now_s() - bar->drawn_at_s < 1.0 / FRAMES_PER_S))
        return;
    bar->drawn = true;
    bar->drawn_at_s = clock_now_s();
    if (fraction <= 0) {
        fprintf(stderr, "\r%s requests\033[K", label_count(requests).text);
        return;
    }
    fraction = fmin(fraction, 1);
    char cells[WIDTH + 1] = {0};
    memset(cells, '#', (size_t)(fraction * WIDTH));
    const double left_s = (bar->drawn_at_s - bar->start_s) * (1 - fraction) / fraction;
    fprintf(stderr, "\r[%-*s] %3.0f%%  %s requests, %s left\033[K", WIDTH, cells, 100 * fraction,
            label_count(requests).text, label_seconds(left_s).text);
}

void progress_erase(progress_bar *bar)
{
    if (bar->drawn)
        fputs("\r\033[K", stderr);
    bar->drawn = false;
}
