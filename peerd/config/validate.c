#include "peerd/config/validate.h"

#include <errno.h>
#include <libgen.h>
#include <limits.h>
#include <sys/stat.h>
#include <unistd.h>

#include "digest/core/wire.h"
#include "digest/util/log.h"
#include "plugin/client/connect.h"

static bool check_listener(const endpoint *where, const live_config *live, cd_error *err)
{
    ip_address ip;
    if (where->port == 0 || live->secrets.count > 0 || live->allow.count > 0 || live->insecure)
        return true;
    if (!endpoint_resolve(where, &ip, err))
        return false;
    if (ip_is_loopback(&ip))
        return true;
    return CD_FAIL(err, CD_INVALID,
                   "refusing to listen on %s, beyond loopback, since a digest reveals what users "
                   "have browsed; set secret-file or allow, or else insecure",
                   endpoint_text(where).text);
}

bool config_validate(const config *c, live_config *live, cd_error *err)
{
    if (!c->tls_cert != !c->tls_key)
        return CD_FAIL(err, CD_INVALID, "tls-cert and tls-key go together; set both");
    const double heartbeat_bytes_per_s =
        1000.0 * CD_WIRE_HEARTBEAT_BYTES / (double)cd_publisher_defaults().heartbeat_ms;
    if (live->idle_bytes_per_s < heartbeat_bytes_per_s)
        log_say(LOG_LEVEL_WARNING,
                "idle-rate is under the %g bytes a second that heartbeats take, so siblings will "
                "stop selecting this node whenever it is quiet",
                heartbeat_bytes_per_s);
    if (!secrets_load("secret-file", live->secret_file, &live->secrets, err) ||
        !secrets_load("purge-token-file", live->purge_token_file, &live->purge_tokens, err))
        return false;
    if (!check_listener(&c->listen, live, err))
        return false;
    return check_listener(&c->plain_listen, live, err);
}

static bool check_directory(const char *key, const char *path, cd_error *err)
{
    struct stat info;
    if (stat(path, &info) == 0 && !S_ISDIR(info.st_mode))
        return CD_FAIL(err, CD_IO, "%s: %s is not a directory", key, path);
    if (access(path, W_OK | X_OK) != 0)
        return CD_FAIL(err, CD_IO, "%s: %s: %s; it must be a directory that peerd's user may write",
                       key, path, strerror(errno));
    return true;
}

static bool check_parent(const char *key, const char *path, cd_error *err)
{
    char copy[PATH_MAX];
    snprintf(copy, sizeof copy, "%s", path);
    return check_directory(key, dirname(copy), err);
}

/* A start creates the default socket's directory, and the last part of state-dir. */
bool config_check_directories(const config *c, cd_error *err)
{
    const bool is_default = strcmp(c->socket_path, PEERD_DEFAULT_SOCKET) == 0;
    if (!is_default && !check_parent("socket", c->socket_path, err))
        return false;
    if (!c->state_dir)
        return true;
    if (access(c->state_dir, F_OK) != 0 && errno == ENOENT)
        return check_parent("state-dir", c->state_dir, err);
    return check_directory("state-dir", c->state_dir, err);
}
