#include "digest/replay/log/fields/known_names.h"

#include "digest/util/options.h"

enum { MAX_NAME_LEN = 126, RANK_WHOLE = 900, RANK_LAST_PARTS = 450 };

/* Names without their punctuation, the best for a role first, with a space on both sides of each.
 */
static const struct {
    role role;
    const char *names;
    field_unit unit;
    field_quirk quirk;
} known[] = {
    {ROLE_URL,
     " originalrequesturiwithargs requesturi requesturl httprequestrequesturl "
     "clientrequesturi urloriginal urlfull fullurl httpurl url csuri csurl requrl "
     "requri request req requestline httprequest uri csuristem requestpath reqpath urlpath "
     "uripath csuripath httptarget httpuri httppath xenvoyoriginpath "
     "xenvoyoriginalpath path documenturi clientrequestpath cachekey key objectid "
     "objid object "},
    {ROLE_QUERY, " csuriquery querystring querystr requestquery requestquerystring reqquery "
                 "urlquery uriquery httpquery args query "},
    {ROLE_HOST, " cacheidentifier ", .quirk = QUIRK_SERVICE},
    {ROLE_HOST,
     " requesthost clientrequesthost reqhost httphost cshost xhostheader hostheader "
     "headershost vhost virtualhost urldomain urlhost authority originalhost httphostname "},
    {ROLE_HOST, " host servername serveraddress ", .quirk = QUIRK_BARE_HOST},
    {ROLE_HOST, " domain domainname ssitename bucket "},
    {ROLE_TIME,
     " msec timestampms timemicros timeiso8601 timelocal timeutc edgestarttimestamp reqtimesec "
     "timestamp ts datetime startutc starttime timestart httpmessagestart startedat eventtime "
     "timegenerated unixtime epoch time edgeendtimestamp "},
    {ROLE_DATE, " datelocal dateutc date "},
    {ROLE_METHOD, " requestmethod httprequestmethod httprequestrequestmethod clientrequestmethod "
                  "reqmethod httpmethod csmethod method httpverb verb "},
    {ROLE_STATUS, " httpresponsestatuscode edgeresponsestatus downstreamstatus elbstatuscode "
                  "scstatus httpstatuscode httpstatus responsestatus responsestatuscode respstatus "
                  "responsecode httpcode statuscode status cstatus response code "},
    {ROLE_SIZE,
     " bodybytessent httpresponsebodybytes edgeresponsebytes edgeresponsebodybytes "
     "responsesize downstreamcontentsize responsebytes responsebodysize "
     "responsebodybytes responsebodylen respbodysize respbodybytes respbytes respsize "
     "bytessent sentbytes scbytes sizebytes size bytes bytesout outbytes bodybytes "
     "bodysize byteswritten writtenbytes responselength responsecontentlength rspcontentlen "
     "sccontentlen senthttpcontentlength objectsize objsize filesize contentsize "
     "transfersize bytestransferred totalbytes contentlength length "},
    {ROLE_CLIENT, " requestclientip clientip cliip cip remoteaddr requestremoteip remoteip "
                  "requestremoteaddr remoteaddress downstreamremoteaddress clienthost clientaddr "
                  "clientaddress clientipaddress sourceip sourceaddress srcip idorigh remotehost "
                  "calleripaddress client clientid remote ipaddress ipaddr ip realip xrealip "
                  "httpxrealip cdns "},
    {ROLE_CLIENT, " httpxforwardedfor xforwardedfor csxforwardedfor forwardedfor xff ",
     .quirk = QUIRK_FORWARDED},
    {ROLE_LOGGER, " logger "},
    {ROLE_REQUEST_ID, " requestid reqid xrequestid httpxrequestid "},
    {ROLE_RANGE, " senthttpcontentrange sccontentrange responsecontentrange contentrange httprange "
                 "csrange requestrange reqrange rangeheader byterange range "},
    {ROLE_RANGE_START, " scrangestart rangestart "},
    {ROLE_RANGE_END, " scrangeend rangeend "},
    {ROLE_CACHE, " upstreamcachestatus cachecachestatus xedgeresponseresulttype xedgeresulttype "
                 "varnishhandling varnishhitmiss fastlyinfostate fastlystate responsestate "
                 "cachestatus cacheresult cachestate cachehit senthttpxcachestatus xcachestatus "
                 "senthttpcachestatus senthttpxcache scxcache xcache cfcachestatus saction "
                 "handling hitmiss resultcode cache vercelcache cached hit ucs cs state "},
    {ROLE_CACHEABLE, " cacheable iscacheable objcacheable berespcacheable "},
    {ROLE_CACHE_CONTROL, " upstreamhttpcachecontrol senthttpcachecontrol responsecachecontrol "
                         "respcachecontrol resphttpcachecontrol sccachecontrol rscachecontrol "
                         "origincachecontrol downstreamcachecontrol cachecontrol "},
    {ROLE_EXPIRES, " originresponsehttpexpires upstreamhttpexpires senthttpexpires "
                   "responseexpires scexpires rsexpires headersexpires expires "},
    {ROLE_TTL, " maxagesec maxage berespttl cachettl ttl lifetime "},
    {ROLE_TTL, " objttl ", .quirk = QUIRK_TIME_LEFT},
    {ROLE_ORIGIN_TIME,
     " upstreamresponsetime urt upstreamheadertime uht upstreamtime apptime originlbl "
     "originfbl targetprocessingtime backendprocessingtime origintime "
     "originresponsetime "},
    {ROLE_ORIGIN_TIME, " originresponsedurationms upstreamservicetime xenvoyupstreamservicetime ",
     UNIT_MS},
    {ROLE_ORIGIN_TIME, " originduration ", UNIT_NS},
    {ROLE_ORIGIN_TIME, " turnaroundtimemsec ", UNIT_MS, QUIRK_TOTAL_TIME},
    {ROLE_ORIGIN_TIME,
     " timetofirstbyte varnishtimefirstbyte requesttime reqtime rt httprequestlatency ",
     .quirk = QUIRK_TOTAL_TIME},
    {ROLE_ORIGIN_TIME, " timeelapsed ", UNIT_US, QUIRK_TOTAL_TIME},
    {ROLE_ORIGIN_TIME, " timetaken ", UNIT_W3C, QUIRK_TOTAL_TIME},
    {ROLE_ORIGIN_TIME, " duration ", .quirk = QUIRK_CADDY_TOTAL},
};

/* Longer ones first, since each is matched at the end of a name. */
static const struct {
    const char *word;
    field_unit unit;
    bool is_size;
} units[] = {
    {"milliseconds", UNIT_MS},
    {"microseconds", UNIT_US},
    {"nanoseconds", UNIT_NS},
    {"seconds", UNIT_PLAIN},
    {"millis", UNIT_MS},
    {"msec", UNIT_MS},
    {"usec", UNIT_US},
    {"sec", UNIT_PLAIN},
    {"ms", UNIT_MS},
    {"us", UNIT_US},
    {"ns", UNIT_NS},
    {"s", UNIT_PLAIN},
    {"bytes", UNIT_PLAIN, true},
    {"kib", UNIT_KIB, true},
    {"mib", UNIT_MIB, true},
    {"kb", UNIT_KB, true},
    {"mb", UNIT_MB, true},
};

/* " name ", in small letters and digits. A name that is too long is cut, and so matches none. */
typedef struct simple_name {
    char text[MAX_NAME_LEN + 3];
    size_t len;
} simple_name;

static simple_name simplify(slice name)
{
    simple_name out;
    out.len = 0;
    out.text[out.len++] = ' ';
    for (size_t i = 0; i < name.len && out.len <= MAX_NAME_LEN; i++)
        if (is_letter(name.at[i]) || is_digit(name.at[i]))
            out.text[out.len++] = (char)(name.at[i] | 0x20);
    out.text[out.len++] = ' ';
    out.text[out.len] = '\0';
    return out;
}

/* "Size" of "Size (kB)". In W3C's "cs(Host)" the brackets are part of the name. */
static slice before_remark(slice name)
{
    for (size_t i = 1; i < name.len; i++)
        if (name.at[i - 1] == ' ' && (name.at[i] == '(' || name.at[i] == '['))
            return (slice){name.at, i};
    return name;
}

/* The index in `units` of the one that ends the name, or the number of them. */
static size_t find_unit(const simple_name *name, bool is_size)
{
    for (size_t i = 0; i < COUNT_OF(units); i++) {
        const size_t len = strlen(units[i].word);
        if (units[i].is_size == is_size && name->len > len + 2 &&
            memcmp(name->text + name->len - 1 - len, units[i].word, len) == 0)
            return i;
    }
    return COUNT_OF(units);
}

static bool has_unit(role r)
{
    return r == ROLE_SIZE || r == ROLE_TTL || r == ROLE_ORIGIN_TIME;
}

field_unit known_name_unit(slice name, role r)
{
    const simple_name simple = simplify(name);
    const size_t i = find_unit(&simple, r == ROLE_SIZE);
    return has_unit(r) && i < COUNT_OF(units) ? units[i].unit : UNIT_PLAIN;
}

static meaning find_name(const simple_name *name, uint32_t excluded, unsigned best_rank)
{
    for (size_t i = 0; i < COUNT_OF(known); i++) {
        const char *found = strstr(known[i].names, name->text);
        if (!found || (excluded & ROLE_BIT(known[i].role)))
            continue;
        for (size_t j = 0; j <= i; j++)
            for (const char *c = known[j].names; known[j].role == known[i].role && *c && c != found;
                 c++)
                best_rank -= *c == ' ';
        return (meaning){(uint16_t)best_rank, (uint8_t)known[i].role, (uint8_t)known[i].unit,
                         (uint8_t)known[i].quirk};
    }
    return (meaning){0};
}

/* A known name, alone or with a unit after it. */
static meaning find_with_unit(slice name, uint32_t excluded, unsigned best_rank)
{
    const simple_name whole = simplify(name);
    const simple_name bare = simplify(before_remark(name));
    meaning m = find_name(&bare, excluded, best_rank);
    if (m.role != ROLE_NONE && bare.len == whole.len)
        return m;
    for (int is_size = 0; is_size <= 1; is_size++) {
        const size_t i = find_unit(&whole, is_size);
        if (i == COUNT_OF(units))
            continue;
        simple_name stem = whole;
        stem.len -= strlen(units[i].word);
        memcpy(stem.text + stem.len - 1, " ", 2);
        meaning measure = find_name(&stem, excluded, best_rank);
        if (!has_unit(measure.role) || (measure.role == ROLE_SIZE) != is_size)
            continue;
        measure.unit = (uint8_t)units[i].unit;
        if (measure.quirk == QUIRK_CADDY_TOTAL)
            measure.quirk = QUIRK_TOTAL_TIME;
        return measure;
    }
    return m;
}

static bool has_any(const simple_name *name, const char *words)
{
    for (slice rest = slice_of(words); rest.len > 0;) {
        const slice word = slice_word(&rest);
        if (memmem(name->text, name->len, word.at, word.len))
            return true;
    }
    return false;
}

/* The roles that a nested field cannot have, given the objects that it is in. */
static uint32_t ruled_out_by(slice parents, slice name)
{
    const simple_name outer = simplify(parents);
    const simple_name whole = simplify(name);
    uint32_t roles = 0;
    if (has_any(&outer, "logfile referer referrer useragent serviceurl cookie geo kubernetes tls"))
        return UINT32_MAX;
    if (has_any(&outer, "upstream backend destination"))
        roles |= ROLE_BIT(ROLE_HOST) | ROLE_BIT(ROLE_CLIENT);
    if (has_any(&outer, "header"))
        roles |= ROLE_BIT(ROLE_DATE) | ROLE_BIT(ROLE_TIME);
    if (has_any(&outer, "req") && !has_any(&whole, "resp sent"))
        roles |= ROLE_BIT(ROLE_SIZE) | ROLE_BIT(ROLE_CACHE_CONTROL) | ROLE_BIT(ROLE_EXPIRES);
    return roles;
}

meaning known_name_meaning(slice name, uint32_t excluded)
{
    meaning m = find_with_unit(name, excluded, RANK_WHOLE);
    for (slice rest = name; m.role == ROLE_NONE && memchr(rest.at, '.', rest.len);) {
        slice_until(&rest, '.');
        const slice parents = {name.at, name.len - rest.len};
        m = find_with_unit(rest, excluded | ruled_out_by(parents, name), RANK_LAST_PARTS);
    }
    /* Cloudflare's, in its own spelling. Anyone else's origin_response_time is in seconds. */
    if (slice_has(name, "OriginResponseTime") && m.unit == UNIT_PLAIN)
        m.unit = UNIT_NS;
    return m;
}

void known_name_notice(slice name, field_names *names)
{
    const simple_name simple = simplify(name);
    names->has_shipper |= slice_is(name, "@version") ||
                          strstr(" sourcetype agentephemeralid beathostname beatname ecsversion "
                                 "logoffset inputtype shortmessage ",
                                 simple.text) != NULL;
    names->has_ident |=
        strstr(" logname remotelogname ident identd rfc931 rfc1413 ", simple.text) != NULL;
}
