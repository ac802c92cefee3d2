#include "plugin/client/directory.h"

#include <stdlib.h>

#include "digest/util/clock.h"
#include "plugin/client/proof.h"
#include "plugin/client/replies.h"

/* Only a running peerd can say that an address is still a sibling's. */
enum { ADDRESS_LIFETIME_MS = 30000 };

struct sibling_directory {
    ip_list sources;

    /* With a secret. */
    bool has_secret;
    proof_keys keys;
    char credentials[PEERD_PROOF_BYTES];
    ip_list squids;          /* that may show a credential */
    ip_list unproved;        /* that need show nothing */
    uint64_t peerd_clock_ms; /* when it replied */
    uint64_t parsed_ms;      /* the same moment on ours, which a time namespace may shift */

    size_t count;
    sibling_address proxies[]; /* those of one sibling are together */
};

static bool take_proxies(sibling_directory *d, slice list)
{
    while (list.len > 0 && !slice_is(list, "-")) {
        peerd_sibling named;
        size_t count;
        sibling_address *proxy = &d->proxies[d->count++];
        if (!reply_parse_siblings(slice_until(&list, ','), &named, 1, &count) || count == 0 ||
            !ip_parse(slice_of(named.host), &proxy->ip))
            return false;
        memcpy(proxy->name, named.name, sizeof proxy->name);
        proxy->port = named.port;
    }
    return true;
}

static bool take_addresses(ip_list *addresses, slice list)
{
    for (ip_address ip; list.len > 0;)
        if (ip_parse(slice_until(&list, ','), &ip) && !ip_list_add(addresses, &ip))
            return false;
    return true;
}

static bool take_keys(proof_keys *keys, slice list)
{
    for (; list.len > 0 && keys->count < PROOF_MAX_KEYS; keys->count++) {
        const slice hex = slice_until(&list, ',');
        if (hex.len != 2 * PROOF_KEY_BYTES)
            return false;
        for (size_t i = 0; i < PROOF_KEY_BYTES; i++) {
            uint64_t byte;
            if (!slice_to_uint((slice){hex.at + 2 * i, 2}, 16, &byte))
                return false;
            keys->at[keys->count][i] = (uint8_t)byte;
        }
    }
    return true;
}

static bool take_field(sibling_directory *d, slice value)
{
    const slice name = slice_until(&value, '=');
    if (slice_is(name, "keys")) {
        d->has_secret = true;
        return take_keys(&d->keys, value);
    }
    if (slice_is(name, "clock"))
        return slice_to_uint(value, 10, &d->peerd_clock_ms);
    if (slice_is(name, "squids"))
        return take_addresses(&d->squids, value);
    if (slice_is(name, "unproved"))
        return take_addresses(&d->unproved, value);
    if (slice_is(name, "credentials") && value.len < sizeof d->credentials)
        memcpy(d->credentials, value.at, value.len);
    return true;
}

sibling_directory *directory_parse(slice reply)
{
    const slice proxies = slice_word(&reply);
    size_t capacity = 1;
    for (size_t i = 0; i < proxies.len; i++)
        capacity += proxies.at[i] == ',';
    sibling_directory *d = calloc(1, sizeof *d + capacity * sizeof *d->proxies);
    if (!d)
        return NULL;
    d->parsed_ms = clock_now_ms();
    bool ok = take_proxies(d, proxies) && take_addresses(&d->sources, slice_word(&reply));
    for (slice field; ok && (field = slice_word(&reply)).len > 0;)
        ok = take_field(d, field);
    if (ok)
        return d;
    directory_free(d);
    return NULL;
}

void directory_free(sibling_directory *d)
{
    if (!d)
        return;
    ip_list_free(&d->sources);
    ip_list_free(&d->squids);
    ip_list_free(&d->unproved);
    explicit_bzero(d, sizeof *d);
    free(d);
}

const sibling_address *directory_find(const sibling_directory *d, const char *name, size_t *count)
{
    const sibling_address *first = NULL;
    *count = 0;
    for (size_t i = 0; d && i < d->count; i++) {
        if (strcmp(d->proxies[i].name, name) != 0)
            continue;
        first = first ? first : &d->proxies[i];
        *count += first + *count == &d->proxies[i];
    }
    return first;
}

bool directory_lists(const sibling_directory *d, const ip_address *source)
{
    return d && ip_list_contains(&d->sources, source);
}

bool directory_has_secret(const sibling_directory *d)
{
    return !d || d->has_secret;
}

const char *directory_squid_credential(const sibling_directory *d)
{
    return d ? d->credentials : "";
}

admission_grounds directory_admit(const sibling_directory *d, const admission_request *request)
{
    if (!directory_has_secret(d))
        return directory_lists(d, &request->from) ? ADMIT_ADDRESS : ADMIT_NONE;
    if (!d)
        return ADMIT_NONE;
    const uint64_t age_ms = clock_now_ms() - d->parsed_ms;
    for (size_t i = 0; i < request->key_count; i++)
        if (proof_is_valid(&d->keys, &request->keys[i], d->peerd_clock_ms + age_ms, request->proof))
            return ADMIT_PROOF;
    if (age_ms > ADDRESS_LIFETIME_MS)
        return ADMIT_NONE;
    const bool is_squid = ip_list_contains(&d->squids, &request->from);
    if (ip_list_contains(&d->unproved, &request->from))
        return is_squid ? ADMIT_SQUID : ADMIT_ADDRESS;
    const bool has_credential = proof_lists_meet(slice_of(d->credentials), request->proof);
    return is_squid && has_credential ? ADMIT_SQUID : ADMIT_NONE;
}
