#include "peerd/ctl/setup/access.h"

#include <grp.h>
#include <pwd.h>
#include <stdlib.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "plugin/client/connect.h"

enum { SECRET_BYTES = 32 };

/* Its name goes into a unit and an init script. */
static bool is_plain_name(const char *name)
{
    static const char allowed[] =
        "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-";
    return *name && !name[strspn(name, allowed)];
}

bool account_of_proxy(const proxy_site *proxy, account *out, cd_error *err)
{
    const struct passwd *user = getpwnam(proxy->user);
    if (!user || !is_plain_name(proxy->user))
        return CD_FAIL(err, CD_INVALID, "the proxy's user \"%s\" is not one of this system",
                       proxy->user);
    if (user->pw_uid == 0)
        return CD_FAIL(err, CD_INVALID,
                       "the proxy's workers run as root, and peerd would too; give them a user");
    const struct group *group = *proxy->group ? getgrnam(proxy->group) : getgrgid(user->pw_gid);
    if (!group || !is_plain_name(group->gr_name))
        return CD_FAIL(err, CD_INVALID,
                       "the group of the proxy's user %s is not one of this system", proxy->user);
    *out = (account){.uid = user->pw_uid, .gid = group->gr_gid};
    snprintf(out->user, sizeof out->user, "%s", proxy->user);
    snprintf(out->group, sizeof out->group, "%s", group->gr_name);
    return true;
}

unsigned sandbox_hiding(const char *path)
{
    static const struct {
        const char *directory;
        unsigned setting;
    } hidden[] = {{"/home", PROTECT_HOME},
                  {"/root", PROTECT_HOME},
                  {"/run/user", PROTECT_HOME},
                  {"/tmp", PRIVATE_TMP},
                  {"/var/tmp", PRIVATE_TMP}};
    file_path real;
    const char *const names[] = {path, realpath(path, real.text) ? real.text : path};
    unsigned settings = 0;
    for (size_t i = 0; i < COUNT_OF(hidden); i++) {
        const size_t len = strlen(hidden[i].directory);
        for (size_t k = 0; k < COUNT_OF(names); k++)
            if (strncmp(names[k], hidden[i].directory, len) == 0 && strchr("/", names[k][len]))
                settings |= hidden[i].setting;
    }
    return settings;
}

static bool is_hidden(const char *path)
{
    return systemd_is_running() && sandbox_hiding(path) != 0;
}

static bool become(const account *user)
{
    if (initgroups(user->user, user->gid) != 0)
        return false;
    if (setgid(user->gid) != 0)
        return false;
    return setuid(user->uid) == 0;
}

/* A dry run by another user than root cannot tell, and takes it that the account can. */
static bool can_access(const account *user, const char *path, int mode)
{
    if (is_hidden(path))
        return false;
    if (geteuid() != 0)
        return true;
    const pid_t pid = fork();
    if (pid == 0) {
        if (!become(user))
            _exit(1);
        _exit(access(path, mode) != 0);
    }
    int status = -1;
    if (pid > 0)
        waitpid(pid, &status, 0);
    return status == 0;
}

static void let_group_read(file_state *file, const account *user)
{
    file->group = user->gid;
    file->mode = (file->mode & S_IRWXU) | S_IRGRP;
}

static bool make_secret(cd_buf *text, cd_error *err)
{
    uint8_t bytes[SECRET_BYTES];
    if (getentropy(bytes, sizeof bytes) != 0)
        return CD_FAIL(err, CD_IO, "the system gives no random bytes for a secret");
    for (size_t i = 0; i < sizeof bytes; i++)
        cd_buf_printf(text, "%02x", bytes[i]);
    cd_buf_puts(text, "\n");
    return true;
}

static bool plan_copy(const file_change *given, file_change *copy, const account *user,
                      cd_error *err)
{
    const slice text = buf_text(&given->before.text);
    if (copy->before.exists && !texts_equal(buf_text(&copy->before.text), text))
        return CD_FAIL(err, CD_INVALID,
                       "peerd cannot reach %s, and %s holds another secret; move it over that one",
                       given->path.text, copy->path.text);
    printf("peerd cannot reach %s, so it gets a copy in %s.\n", given->path.text, copy->path.text);
    cd_buf_clear(&copy->after.text);
    cd_buf_put(&copy->after.text, text.at, text.len);
    let_group_read(&copy->after, user);
    return true;
}

bool access_plan_secret(setting_list *settings, const account *user, const char *default_path,
                        change_list *changes, secrets *known, cd_error *err)
{
    settings_suggest(settings, "secret-file", default_path);
    const setting *named = settings_find(settings, "secret-file");
    if (!named)
        return CD_FAIL_MEMORY(err);
    file_change *file = changes_open(changes, named->value, FILE_SECRET, err);
    if (!file)
        return false;
    const char *path = file->path.text;
    if (!file->before.exists) {
        /* A mistyped name must not give this node a secret of its own. */
        if (named->source == FROM_FLAG || strcmp(named->value, default_path) != 0)
            return CD_FAIL(err, CD_IO, "there is no secret-file %s; bring it from another node",
                           path);
        let_group_read(&file->after, user);
        if (!make_secret(&file->after.text, err))
            return false;
        slice text = buf_text(&file->after.text);
        known->count = 1;
        return secret_of_line(slice_until(&text, '\n'), &known->at[0], err);
    }
    if (!secrets_load("secret-file", path, known, err))
        return false;
    if (can_access(user, named->value, R_OK))
        return true;
    if (!is_hidden(path) && can_access(user, path_directory(named->value).text, X_OK) &&
        !is_hidden(named->value)) {
        let_group_read(&file->after, user);
        return true;
    }
    file_change *copy = changes_open(changes, default_path, FILE_SECRET, err);
    if (!copy)
        return false;
    settings_set(settings, "secret-file", default_path, FROM_SETUP);
    return plan_copy(file, copy, user, err);
}

static bool check_readable(const char *key, const char *path, const account *user, cd_error *err)
{
    if (!path || can_access(user, path, R_OK))
        return true;
    return CD_FAIL(err, CD_IO,
                   "%s: peerd runs as %s, and cannot read %s; keep it under /etc, readable by the "
                   "group %s",
                   key, user->user, path, user->group);
}

static bool check_writable(const char *key, const char *path, const account *user, cd_error *err)
{
    if (can_access(user, path, W_OK | X_OK))
        return true;
    return CD_FAIL(err, CD_IO,
                   "%s: peerd runs as %s, and cannot write in %s; make that directory for it, "
                   "outside /home and /tmp",
                   key, user->user, path);
}

bool access_check(const config *c, const account *user, cd_error *err)
{
    const char *const files[][2] = {{"config", c->file},
                                    {"secret-file", c->live.secret_file},
                                    {"tls-cert", c->tls_cert},
                                    {"tls-key", c->tls_key},
                                    {"tls-ca", c->tls_ca}};
    for (size_t i = 0; i < COUNT_OF(files); i++)
        if (!check_readable(files[i][0], files[i][1], user, err))
            return false;
    const bool has_own_state = c->state_dir && strcmp(c->state_dir, DEFAULT_STATE_DIR) != 0;
    if (has_own_state && !check_writable("state-dir", c->state_dir, user, err))
        return false;
    if (texts_equal(slice_of(path_directory(c->socket_path).text),
                    slice_of(path_directory(PEERD_DEFAULT_SOCKET).text)))
        return true;
    return check_writable("socket", path_directory(c->socket_path).text, user, err);
}
