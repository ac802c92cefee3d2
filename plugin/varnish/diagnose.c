/* The checks for digestctl doctor: whether Varnish's worker can load the VMOD and feed peerd. */
#include <errno.h>
#include <grp.h>
#include <pwd.h>
#include <sys/stat.h>
#include <unistd.h>

#include "plugin/api/finding.h"
#include "plugin/varnish/varnish.h"

enum { MAX_GROUPS = 64 };

typedef struct account {
    const char *name;
    uid_t uid;
    gid_t gid;
    gid_t groups[MAX_GROUPS];
    int group_count;
} account;

static bool is_member(const account *user, gid_t group)
{
    bool found = false;
    for (int i = 0; i < user->group_count; i++)
        found |= user->groups[i] == group;
    return found;
}

/* `mode` has the bits for others, such as S_IROTH. */
static bool is_granted(const account *user, const struct stat *file, mode_t mode)
{
    const int shift = file->st_uid == user->uid ? 6 : is_member(user, file->st_gid) ? 3 : 0;
    return user->uid == 0 || (file->st_mode >> shift & mode) == mode;
}

/* Checks the file, and each directory on the way to it. */
static void check_access(const account *user, const char *path, mode_t mode, const char *check,
                         const char *fix, json_t *findings)
{
    for (size_t len = 1; len <= strlen(path); len++) {
        if (path[len] && path[len] != '/')
            continue;
        char part[PATH_MAX];
        snprintf(part, sizeof part, "%.*s", (int)len, path);
        struct stat file;
        if (stat(part, &file) != 0) {
            plugin_finding(findings, check, fix, "%s: %s", part, strerror(errno));
            return;
        }
        if (!is_granted(user, &file, path[len] ? S_IXOTH : mode)) {
            plugin_finding(findings, check, fix, "%s is not accessible to %s", part, user->name);
            return;
        }
    }
    plugin_finding(findings, check, NULL, "%s can open %s", user->name, path);
}

static void check_authorized(const account *user, const char *socket_path, json_t *findings)
{
    struct stat file = {.st_uid = geteuid(), .st_gid = getegid()};
    stat(socket_path, &file);
    const bool trusted = user->uid == 0 || user->uid == geteuid() || is_member(user, getegid()) ||
                         user->uid == file.st_uid || is_member(user, file.st_gid);
    const struct group *group = getgrgid(user->gid);
    char fix[256];
    snprintf(fix, sizeof fix, "set socket-owner to %s:%s", user->name,
             group ? group->gr_name : "GROUP");
    plugin_finding(findings, "Varnish may send events", trusted ? NULL : fix,
                   "peerd %s events from %s", trusted ? "takes" : "refuses", user->name);
}

void varnish_diagnose(const site *where, const varnish_settings *settings, json_t *findings)
{
    if (where->tls_cert)
        plugin_warning(findings, "objects over TLS", VARNISH_TLS_REMEDY, VARNISH_HAS_NO_TLS);
    if (!settings->listen.port)
        plugin_warning(findings, "the siblings' port",
                       "run `digestctl setup` again, or set varnish-listen in place of that -a",
                       VARNISH_LISTENER_FAILS_OPEN);
    const struct passwd *entry = getpwnam(settings->user);
    if (!entry) {
        plugin_finding(findings, "Varnish's user exists",
                       "set varnish-user to the user of varnishd's child process",
                       "there is no user %s", settings->user);
        return;
    }
    account user = {settings->user, entry->pw_uid, entry->pw_gid, .group_count = MAX_GROUPS};
    if (getgrouplist(user.name, user.gid, user.groups, &user.group_count) < 0)
        user.group_count = MAX_GROUPS;
    const full_path vmod = varnish_vmod_path(settings);
    check_access(&user, vmod.text, S_IROTH, "Varnish can load the VMOD",
                 "build with Varnish's headers (Debian: libvarnishapi-dev) and run make install, "
                 "or set varnish-vmod",
                 findings);
    check_access(&user, where->socket_path, S_IWOTH, "Varnish can reach the socket",
                 "set socket-owner or socket-mode, or move the socket", findings);
    check_authorized(&user, where->socket_path, findings);
}
