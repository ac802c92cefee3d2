#include "peerd/ctl/setup/follow.h"

#include <math.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "digest/util/log.h"
#include "peerd/ctl/setup/offline_site.h"
#include "peerd/ctl/setup/proxies.h"
#include "peerd/ctl/setup/setup.h"
#include "plugin/squid/config/config.h"
#include "plugin/squid/setup/setup.h"

typedef struct follower {
    const char *config_file;
    double reload_interval_s;
    double wait_s;       /* before the next look */
    uint64_t lines_hash; /* of what Squid is known to have, or 0 */
    log_limit failure_log;
} follower;

/* The lines' order does not count, since DNS gives a host's addresses in any order. */
static uint64_t hash_lines(slice text)
{
    uint64_t hash = 0;
    while (text.len > 0) {
        const slice line = slice_until(&text, '\n');
        hash += XXH3_64bits(line.at, line.len);
    }
    return hash;
}

static bool replace_and_reload(const found_proxy *squid, const char *path, file_state *old,
                               const cd_buf *text, cd_error *err)
{
    file_state new = *old;
    new.text = *text;
    new.modified = (struct timespec){0};
    if (!file_replace(path, &new, err))
        return false;
    bool ok = squid_setup.check(&squid->site, err);
    if (ok && squid->site.is_running)
        ok = squid_setup.reload(&squid->site, err);
    if (!ok)
        file_replace(path, old, NULL);
    return ok;
}

static bool update_file(follower *f, const found_proxy *squid, const site *where,
                        const cd_buf *text, cd_error *err)
{
    file_path path;
    if (!realpath(squid_setup_generated_file(&squid->site), path.text))
        return CD_FAIL(err, CD_INVALID, "%s includes no file from `digestctl config squid`",
                       squid->site.conf.text);
    file_state old;
    bool ok = file_load(path.text, &old, err);
    if (ok && hash_lines(buf_text(&old.text)) != hash_lines(buf_text(text))) {
        f->wait_s = fmax(f->wait_s, f->reload_interval_s);
        ok = replace_and_reload(squid, path.text, &old, text, err);
        if (ok)
            log_say(LOG_LEVEL_INFO, "%s now lists %zu siblings", path.text, where->sibling_count);
    }
    cd_buf_free(&old.text);
    return ok;
}

static bool update_squid(follower *f, const site *where, const void *settings, const cd_buf *text,
                         cd_error *err)
{
    found_proxy squid;
    bool ok = proxy_survey(&squid, &squid_setup, squid_setup_conf(settings), err);
    if (ok)
        ok = update_file(f, &squid, where, text, err);
    proxy_free(&squid);
    return ok;
}

/* While a lookup fails, Squid keeps the siblings that it has, as peerd does. */
static bool follow_site(follower *f, const config *c, const offline_site *s, cd_error *err)
{
    if (s->dns_error.code != CD_OK) {
        *err = s->dns_error;
        return false;
    }
    size_t index;
    if (!find_config_plugin(squid_setup.name, &index, err))
        return false;
    cd_buf text = {0};
    bool ok = squid_write_config(&s->site, c->plugin_settings[index], &text, err);
    if (ok && text.failed)
        ok = CD_FAIL_MEMORY(err);
    const uint64_t hash = hash_lines(buf_text(&text));
    if (ok && hash != f->lines_hash)
        ok = update_squid(f, &s->site, c->plugin_settings[index], &text, err);
    f->lines_hash = ok ? hash : 0;
    cd_buf_free(&text);
    return ok;
}

static bool look(follower *f, cd_error *err)
{
    config c;
    offline_site s = {0};
    bool ok = config_load_file(&c, f->config_file, err);
    f->wait_s = ok ? c.live.resolve_s : f->reload_interval_s;
    if (ok)
        ok = offline_site_make(&c, &s, err);
    if (ok)
        ok = follow_site(f, &c, &s, err);
    offline_site_free(&s);
    config_free(&c);
    return ok;
}

/* While setup has the lock, the files are its business. */
static void look_unless_locked(follower *f)
{
    cd_error err;
    const int lock = setup_lock(false, &err);
    f->wait_s = 1;
    if (lock < 0)
        return;
    if (!look(f, &err))
        log_limited(&f->failure_log, LOG_LEVEL_WARNING, "Squid's siblings stay as they are: %s",
                    err.text);
    close(lock);
}

bool follow_siblings(const char *config_file, double reload_interval_s, cd_error *err)
{
    if (geteuid() != 0)
        return CD_FAIL(err, CD_IO, "follow rewrites Squid's configuration, so run it as root");
    config c;
    const bool is_valid = config_load_file(&c, config_file, err);
    config_free(&c);
    if (!is_valid)
        return false;

    /* Signals are taken only between two looks, so no update is left half done. */
    sigset_t ending;
    sigemptyset(&ending);
    sigaddset(&ending, SIGTERM);
    sigaddset(&ending, SIGINT);
    sigprocmask(SIG_BLOCK, &ending, NULL);
    follower f = {config_file, reload_interval_s};
    for (;;) {
        look_unless_locked(&f);
        const struct timespec wait = {(time_t)f.wait_s, (long)(1e9 * fmod(f.wait_s, 1))};
        if (sigtimedwait(&ending, NULL, &wait) > 0)
            return true;
    }
}
