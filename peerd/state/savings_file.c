#include "peerd/state/savings_file.h"

#include <errno.h>
#include <unistd.h>

#include "peerd/node/events.h"

enum { PERIOD_MS = 2000 };

void savings_file_start(savings_file *f, node *n)
{
    *f = (savings_file){n, .work.data = f};
    snprintf(f->path.text, sizeof f->path.text, "%s/savings.json", n->config->state_dir);
    json_error_t fault;
    json_t *saved = json_load_file(f->path.text, 0, &fault);
    if (!saved && access(f->path.text, F_OK) == 0)
        log_say(LOG_LEVEL_WARNING, "%s: %s; the savings are counted from now", f->path.text,
                fault.text);
    savings_restore(&n->savings, saved);
    json_decref(saved);
    f->latest = node_savings(n);
}

static void write_file(uv_work_t *work)
{
    savings_file *f = work->data;
    char temporary[sizeof f->path + sizeof ".new"];
    snprintf(temporary, sizeof temporary, "%s.new", f->path.text);
    const bool ok = json_dump_file(f->writing, temporary, JSON_INDENT(2)) == 0 &&
                    rename(temporary, f->path.text) == 0;
    f->error = ok ? 0 : errno;
}

static void start_next(uv_work_t *work, int status)
{
    (void)status;
    savings_file *f = work->data;
    if (f->error != 0)
        log_limited(&f->error_log, LOG_LEVEL_WARNING, "cannot write %s: %s", f->path.text,
                    strerror(f->error));
    f->error = 0;
    json_decref(f->writing);
    f->writing = f->next;
    f->next = NULL;
    if (f->writing)
        uv_queue_work(work->loop, work, write_file, start_next);
}

static void save_changes(savings_file *f)
{
    json_t *now = node_savings(f->node);
    if (!json_equal(now, f->latest)) {
        json_decref(f->next);
        f->next = json_deep_copy(now);
    }
    json_decref(f->latest);
    f->latest = now;
    f->work.loop = f->node->loop;
    if (!f->writing)
        start_next(&f->work, 0);
}

void savings_file_tick(savings_file *f)
{
    if (!f->node || uv_now(f->node->loop) < f->due_ms)
        return;
    f->due_ms = uv_now(f->node->loop) + PERIOD_MS;
    save_changes(f);
}

void savings_file_stop(savings_file *f)
{
    if (f->node)
        save_changes(f);
    json_decref(f->latest);
    f->latest = NULL;
}
