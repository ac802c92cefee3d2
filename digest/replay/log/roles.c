#include "digest/replay/log/roles.h"

#include <strings.h>

enum { MAX_NAME_LEN = 126, RANK_CHOSEN = 255, RANK_WHOLE = 200, RANK_LAST_PART = 100 };

/* Names without their punctuation, the best first, with a space on both sides of each. */
static const struct {
    const char *name;
    const char *known;
} roles[ROLES] = {
    [ROLE_URL] = {"url",
                  " requesturi requesturl httprequestrequesturl clientrequesturi urloriginal "
                  "urlfull fullurl httpurl url csuri request requestline httprequest uri "
                  "csuristem requestpath urlpath uripath httptarget path documenturi "
                  "clientrequestpath cachekey key objectid objid object "},
    [ROLE_QUERY] = {"query", " csuriquery querystring urlquery uriquery args query "},
    [ROLE_HOST] = {"host", " requesthost clientrequesthost httphost cshost xhostheader vhost "
                           "virtualhost urldomain authority host servername domain ssitename "},
    [ROLE_TIME] = {"time", " msec timestampms timeiso8601 timelocal edgestarttimestamp timestamp "
                           "ts datetime startutc starttime eventtime timegenerated unixtime epoch "
                           "time "},
    [ROLE_DATE] = {"date", " date "},
    [ROLE_METHOD] = {"method", " requestmethod httprequestmethod httprequestrequestmethod "
                               "clientrequestmethod httpmethod csmethod method verb "},
    [ROLE_STATUS] = {"status", " httpresponsestatuscode edgeresponsestatus downstreamstatus "
                               "elbstatuscode scstatus httpstatuscode httpstatus responsestatus "
                               "responsecode statuscode status response code "},
    [ROLE_SIZE] = {"size", " bodybytessent httpresponsebodybytes edgeresponsebytes responsesize "
                           "downstreamcontentsize responsebytes bytessent sentbytes scbytes "
                           "objectsize objsize sizebytes size bytes bytesout "},
    [ROLE_CLIENT] = {"client", " requestclientip clientip cip remoteaddr requestremoteip remoteip "
                               "requestremoteaddr remoteaddress clienthost clientaddr "
                               "clientaddress sourceip srcip remotehost client clientid remote "
                               "ipaddress ip httpxforwardedfor xforwardedfor "},
    [ROLE_LOGGER] = {"logger", " logger "},
};

const char *role_name(role r)
{
    return roles[r].name;
}

bool field_names_choose(field_names *names, const char *choice, cd_error *err)
{
    slice name = slice_of(choice);
    const slice wanted = slice_trim(slice_until(&name, '='));
    name = slice_trim(name);
    for (role r = ROLE_URL; r <= ROLE_CLIENT && name.len > 0; r++) {
        if (slice_is(wanted, roles[r].name) || (r == ROLE_URL && slice_is(wanted, "key"))) {
            names->chosen[r] = name;
            names->found[r] = slice_is(name, "-");
            return true;
        }
    }
    return CD_FAIL(err, CD_INVALID,
                   "is not ROLE=NAME, with a role of url, query, host, time, date, method, status, "
                   "size or client");
}

/* Writes " name ". A name that is too long is cut, and so matches none that is known. */
static void simplify(slice name, char out[MAX_NAME_LEN + 3])
{
    size_t len = 0;
    out[len++] = ' ';
    for (size_t i = 0; i < name.len && len <= MAX_NAME_LEN; i++) {
        const char c = name.at[i];
        if (i > 0 && name.at[i - 1] == ' ' && (c == '(' || c == '['))
            break;
        if (is_letter(c) || is_digit(c))
            out[len++] = (char)(c | 0x20);
    }
    out[len++] = ' ';
    out[len] = '\0';
}

static meaning known_meaning(const field_names *names, slice name, unsigned best_rank)
{
    char simple[MAX_NAME_LEN + 3];
    simplify(name, simple);
    for (role r = ROLE_URL; r < ROLES; r++) {
        const char *found = names->chosen[r].len ? NULL : strstr(roles[r].known, simple);
        if (!found)
            continue;
        for (const char *c = roles[r].known; c < found; c++)
            best_rank -= *c == ' ';
        return (meaning){(uint8_t)r, (uint8_t)best_rank, strcmp(simple, " host ") == 0};
    }
    return (meaning){0};
}

meaning field_names_lookup(field_names *names, slice name)
{
    for (role r = ROLE_URL; r < ROLES; r++) {
        const slice chosen = names->chosen[r];
        if (name.len > 0 && name.len == chosen.len && !strncasecmp(name.at, chosen.at, name.len)) {
            names->found[r] = true;
            return (meaning){(uint8_t)r, RANK_CHOSEN};
        }
    }
    const meaning whole = known_meaning(names, name, RANK_WHOLE);
    const char *dot = memrchr(name.at, '.', name.len);
    if (whole.role != ROLE_NONE || !dot)
        return whole;
    return known_meaning(names, slice_from(name, (size_t)(dot + 1 - name.at)), RANK_LAST_PART);
}
