#include "plugin/varnish/vmod/session.h"

#include <stdlib.h>
#include <vtcp.h>

#include "plugin/varnish/vmod/compat_request.h"

typedef struct own_listener {
    listener_prefix socket;
    char name[sizeof SESSION_LISTENER];
} own_listener;

static pthread_once_t listener_once = PTHREAD_ONCE_INIT;
static own_listener *listener; /* never freed, since a session may outlast the module */

static void make_listener(void)
{
    listener = malloc(sizeof *listener);
    if (listener)
        *listener = (own_listener){.socket = {.magic = first_listener()->magic,
                                              .fd = SESSION_LISTENER_FD,
                                              .endpoint = listener->name,
                                              .name = listener->name},
                                   .name = SESSION_LISTENER};
}

static bool set_addresses(struct sess *sp, const socket_address *remote,
                          const socket_address *local)
{
    struct suckaddr *client;
    struct suckaddr *server;
    ssize_t size;
    if (!SES_Reserve_remote_addr(sp, &client, &size) || !SES_Reserve_local_addr(sp, &server, &size))
        return false;
    if (!VSA_Build(client, &remote->any, remote->len) ||
        !VSA_Build(server, &local->any, local->len))
        return false;
    sp->sattr[SA_CLIENT_ADDR] = sp->sattr[SA_REMOTE_ADDR];
    sp->sattr[SA_SERVER_ADDR] = sp->sattr[SA_LOCAL_ADDR];
    char address[VTCP_ADDRBUFSIZE];
    char port[VTCP_PORTBUFSIZE];
    VTCP_name(client, address, sizeof address, port, sizeof port);
    return SES_Set_String_Attr(sp, SA_CLIENT_IP, address) &&
           SES_Set_String_Attr(sp, SA_CLIENT_PORT, port);
}

static void log_opening(struct worker *wrk, struct sess *sp)
{
    char address[VTCP_ADDRBUFSIZE];
    char port[VTCP_PORTBUFSIZE];
    VTCP_myname(sp->fd, address, sizeof address, port, sizeof port);
    sp->vxid = VXID_Get(wrk, VSL_CLIENTMARKER);
    VSL(SLT_Begin, sp->vxid, "sess 0 HTTP/1");
    VSL(SLT_SessOpen, sp->vxid, "%s %s " SESSION_LISTENER " %s %s %.6f %d",
        SES_Get_String_Attr(sp, SA_CLIENT_IP), SES_Get_String_Attr(sp, SA_CLIENT_PORT), address,
        port, sp->t_open, sp->fd);
}

struct sess *session_new(struct worker *wrk, int fd, const socket_address *remote,
                         const socket_address *local)
{
    pthread_once(&listener_once, make_listener);
    struct sess *sp = SES_New(wrk->pool);
    if (!listener || !set_addresses(sp, remote, local)) {
        SES_Rel(sp);
        return NULL;
    }
    sp->t_open = sp->t_idle = VTIM_real();
    sp->listen_sock = (struct listen_sock *)(void *)listener;
    sp->fd = fd;
    if (fd >= 0)
        log_opening(wrk, sp);
    return sp;
}
