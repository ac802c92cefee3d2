#include "peerd/mesh/handshake.h"

#include "cabdigest/buf.h"

enum { HTTP_UNAUTHORIZED = 401 };

static exchange exchange_of(const handshake *h)
{
    return (exchange){slice_of(h->challenge), slice_of(h->nonce.text), slice_of(h->path)};
}

/* With a proof for each of our secrets, it does not matter which of them the publisher has. */
bool handshake_begin(handshake *h, const secrets *known, const char *path, CURL *request)
{
    h->path = path;
    memcpy(h->challenge, h->next_challenge, sizeof h->challenge);
    h->next_challenge[0] = '\0';
    if (!h->challenge[0])
        return true;
    h->nonce = token_random();
    const exchange e = exchange_of(h);
    cd_buf header = {0};
    cd_buf_printf(&header,
                  "Authorization: " AUTH_SCHEME " challenge=%s, nonce=%s, proof=", h->challenge,
                  h->nonce.text);
    for (size_t i = 0; i < known->count; i++)
        cd_buf_printf(&header, "%s%s", i ? "." : "", proof_of_reader(&known->at[i], &e).text);
    if (!header.failed && h->nonce.text[0])
        h->headers = curl_slist_append(NULL, (const char *)header.data);
    cd_buf_free(&header);
    curl_easy_setopt(request, CURLOPT_HTTPHEADER, h->headers);
    return h->headers != NULL;
}

void handshake_end(handshake *h)
{
    curl_slist_free_all(h->headers);
    h->headers = NULL;
    h->trusted = false;
}

static slice header_parameter(CURL *request, const char *name, const char *parameter)
{
    struct curl_header *header;
    const bool found = curl_easy_header(request, name, 0, CURLH_HEADER, -1, &header) == CURLHE_OK;
    return auth_parameter(found ? header->value : NULL, parameter);
}

bool handshake_is_challenge(const handshake *h, const secrets *known, long status)
{
    return status == HTTP_UNAUTHORIZED && known->count > 0 && !h->challenge[0];
}

bool handshake_take_challenge(handshake *h, CURL *request)
{
    const slice challenge = header_parameter(request, "WWW-Authenticate", "challenge");
    snprintf(h->next_challenge, sizeof h->next_challenge, "%.*s", SLICE_ARG(challenge));
    if (challenge.len > 0 && strspn(h->next_challenge, "0123456789abcdef") == challenge.len)
        return true;
    h->next_challenge[0] = '\0';
    return false;
}

bool handshake_trusts(handshake *h, const secrets *known, CURL *request)
{
    if (h->trusted)
        return true;
    const exchange e = exchange_of(h);
    const slice proof = header_parameter(request, "Authentication-Info", "proof");
    h->trusted = known->count == 0;
    for (size_t i = 0; h->challenge[0] && i < known->count; i++) {
        const token expected = proof_of_publisher(&known->at[i], &e);
        h->trusted |= token_matches(&expected, proof);
    }
    return h->trusted;
}
