#include "plugin/nginx/cache/names.h"

#include <ctype.h>
#include <stdlib.h>

#include "digest/core/md5.h"

struct nginx_namer {
    cd_md5 md5;
};

nginx_namer *nginx_namer_new(void)
{
    nginx_namer *namer = calloc(1, sizeof *namer);
    if (!namer)
        return NULL;
    if (cd_md5_open(&namer->md5, NULL))
        return namer;
    nginx_namer_free(namer);
    return NULL;
}

void nginx_namer_free(nginx_namer *namer)
{
    if (!namer)
        return;
    cd_md5_close(&namer->md5);
    free(namer);
}

static void hash(nginx_namer *namer, slice text)
{
    EVP_DigestUpdate(namer->md5.context, text.at, text.len);
}

cd_key nginx_main_name(nginx_namer *namer, slice key)
{
    cd_key name = {{0}};
    if (EVP_DigestInit_ex2(namer->md5.context, namer->md5.algorithm, NULL)) {
        hash(namer, key);
        EVP_DigestFinal_ex(namer->md5.context, name.bytes, NULL);
    }
    return name;
}

/* nginx splits lists at spaces and commas alike. The item is empty when there is none. */
static slice take_item(slice *list)
{
    while (slice_starts(*list, " ") || slice_starts(*list, ","))
        *list = slice_from(*list, 1);
    size_t len = 0;
    while (len < list->len && list->at[len] != ' ' && list->at[len] != ',')
        len++;
    const slice item = {list->at, len};
    *list = slice_from(*list, len);
    return item;
}

/* The spacing of three headers makes no difference to nginx. */
static void hash_value(nginx_namer *namer, slice header, slice value)
{
    if (!slice_is(header, "accept-charset") && !slice_is(header, "accept-encoding") &&
        !slice_is(header, "accept-language")) {
        hash(namer, value);
        return;
    }
    hash(namer, take_item(&value));
    for (slice item; (item = take_item(&value)).len > 0;) {
        hash(namer, slice_of(","));
        hash(namer, item);
    }
}

cd_key nginx_variant_name(nginx_namer *namer, const cd_key *main_name, slice vary,
                          const route_request *request)
{
    cd_key name = {{0}};
    if (!EVP_DigestInit_ex2(namer->md5.context, namer->md5.algorithm, NULL))
        return name;
    hash(namer, (slice){(const char *)main_name->bytes, CD_KEY_BYTES});
    for (slice item; (item = take_item(&vary)).len > 0;) {
        char header[256] = "";
        for (size_t i = 0; i < item.len && i < sizeof header - 1; i++)
            header[i] = (char)tolower((unsigned char)item.at[i]);
        const char *value = request->header(request, header);
        hash(namer, slice_of(header));
        hash(namer, slice_of(":"));
        hash_value(namer, slice_of(header), slice_of(value ? value : ""));
        hash(namer, slice_of("\r\n"));
    }
    EVP_DigestFinal_ex(namer->md5.context, name.bytes, NULL);
    return name;
}
