#include "plugin/squid/site/send_hit.h"

#include "plugin/squid/site/conf_reader.h"

#define COPY_PREFIX "peerd_site_"

typedef enum acl_subject {
    ON_MESSAGE,    /* a sibling comes to the same result */
    ON_CONNECTION, /* its definition stands alone, and can be copied */
    ON_OTHER,
} acl_subject;

typedef struct translation {
    text_list acls;   /* the arguments of each `acl` so far */
    text_list copied; /* their names */
    cd_buf *out;
    barred_clients barred;
} translation;

static bool is_among(slice word, const char *words)
{
    for (slice rest = slice_of(words); rest.len > 0;)
        if (texts_equal(slice_word(&rest), word))
            return true;
    return false;
}

static acl_subject subject_of(const translation *t, slice name)
{
    if (is_among(name, "all manager to_localhost to_linklocal CONNECT"))
        return ON_MESSAGE;
    for (size_t i = 0; i < t->acls.count; i++) {
        slice rest = slice_of(t->acls.items[i]);
        if (!texts_equal(slice_word(&rest), name))
            continue;
        const slice type = slice_word(&rest);
        if (is_among(type, "dst dstdomain dstdom_regex url_regex urlpath_regex port proto method "
                           "browser referer_regex req_header req_mime_type rep_header "
                           "rep_mime_type http_status time"))
            return ON_MESSAGE;
        const bool can_copy =
            is_among(type, "src localip myip localport myport myportname arp eui64");
        return can_copy ? ON_CONNECTION : ON_OTHER;
    }
    return slice_is(name, "localhost") ? ON_CONNECTION : ON_OTHER;
}

static void copy_acl(translation *t, slice name)
{
    for (size_t i = 0; i < t->copied.count; i++)
        if (slice_is(name, t->copied.items[i]))
            return;
    t->out->failed |= !text_list_add(&t->copied, name.at, name.len);
    if (slice_is(name, "localhost")) /* built in, though a site may add to it */
        cd_buf_puts(t->out, "acl " COPY_PREFIX "localhost src 127.0.0.1 ::1\n");
    for (size_t i = 0; i < t->acls.count; i++) {
        slice rest = slice_of(t->acls.items[i]);
        if (texts_equal(slice_word(&rest), name))
            cd_buf_printf(t->out, "acl " COPY_PREFIX "%s\n", t->acls.items[i]);
    }
}

static void bar(translation *t, const cd_buf *terms)
{
    const barred_clients barred = terms->len > 0 ? BARS_SOME_CLIENTS : BARS_EVERY_CLIENT;
    t->barred = barred > t->barred ? barred : t->barred;
    t->out->failed |= terms->failed;
    cd_buf_puts(t->out, "acl " SQUID_NO_HIT_ACL " all-of all");
    cd_buf_put(t->out, terms->data, terms->len);
    cd_buf_puts(t->out, "\n");
}

/* A client is barred if a `deny` might match it, or if an `allow` might not. */
static void translate_rule(translation *t, slice rule)
{
    const bool denies = slice_is(squid_conf_word(&rule), "deny");
    bool is_on_client = false;
    cd_buf terms = {0};
    for (slice word = squid_conf_word(&rule); word.len > 0; word = squid_conf_word(&rule)) {
        const bool is_negated = slice_starts(word, "!");
        const slice name = slice_from(word, is_negated);
        const acl_subject subject = subject_of(t, name);
        is_on_client |= subject != ON_MESSAGE;
        if (subject == ON_CONNECTION) {
            copy_acl(t, name);
            cd_buf_printf(&terms, " %s" COPY_PREFIX "%.*s", is_negated == denies ? "!" : "",
                          (int)name.len, name.at);
        }
        if (!denies && subject != ON_MESSAGE) {
            bar(t, &terms);
            cd_buf_clear(&terms);
        }
    }
    if (denies && is_on_client)
        bar(t, &terms);
    cd_buf_free(&terms);
}

static bool note_acl(void *context, const squid_directive *d, cd_error *err)
{
    translation *t = context;
    const slice arguments = slice_trim(d->arguments);
    if (d->is_generated || !slice_is(d->name, "acl"))
        return true;
    return text_list_add(&t->acls, arguments.at, arguments.len) || CD_FAIL_MEMORY(err);
}

barred_clients squid_write_no_hit_acl(const site_conf *conf, cd_buf *out)
{
    if (conf->send_hit_rules.count == 0)
        return BARS_NO_CLIENT;
    translation t = {.out = out};
    cd_error err;
    if (!squid_conf_walk(conf->path, note_acl, &t, NULL, &err))
        text_list_free(&t.acls); /* then no ACL is known, and each bars every client */
    for (size_t i = 0; i < conf->send_hit_rules.count; i++)
        translate_rule(&t, slice_of(conf->send_hit_rules.items[i]));
    text_list_free(&t.acls);
    text_list_free(&t.copied);
    return t.barred;
}
