/* What the plugins share: addresses, freshness rules and the resolver. */
#include <criterion/criterion.h>

#include "plugin/api/sibling_addresses.h"
#include "plugin/http/date.h"

static ip_address parsed(const char *text)
{
    ip_address ip;
    cr_assert(ip_parse(slice_of(text), &ip), "%s", text);
    return ip;
}

Test(ip, an_address_survives_a_socket_address)
{
    static const char *const texts[] = {"192.0.2.1", "0.0.0.0", "2001:db8::1", "::"};
    for (size_t i = 0; i < COUNT_OF(texts); i++) {
        const ip_address ip = parsed(texts[i]);
        const socket_address address = ip_to_socket(&ip, 3128);
        const ip_address back = ip_from_socket(&address.any);
        const ip_label label = ip_format(&back);
        cr_assert_str_eq(label.text, texts[i]);
        cr_assert_eq(address.any.sa_family, i < 2 ? AF_INET : AF_INET6);
        cr_assert_eq(ip_is_wildcard(&ip), i % 2 == 1);
    }
}

Test(ip, a_network_holds_what_its_prefix_says)
{
    ip_network network;
    const ip_address inside = parsed("::ffff:192.0.2.127");
    const ip_address outside = parsed("192.0.2.128");
    cr_assert(ip_network_parse(slice_of("192.0.2.0/25"), &network));
    cr_assert(ip_network_contains(&network, &inside));
    cr_assert_not(ip_network_contains(&network, &outside));
    static const char *const bad[] = {"", "host", "192.0.2.0/", "192.0.2.0/33", "::/129", "[::1]"};
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        cr_assert_not(ip_network_parse(slice_of(bad[i]), &network), "%s", bad[i]);
}

Test(freshness, dates_come_in_three_forms)
{
    cr_assert_eq(http_date_parse(slice_of("Sun, 06 Nov 1994 08:49:37 GMT")), 784111777);
    cr_assert_eq(http_date_parse(slice_of("Sunday, 06-Nov-94 08:49:37 GMT")), 784111777);
    cr_assert_eq(http_date_parse(slice_of("Sun Nov  6 08:49:37 1994")), 784111777);
    static const char *const bad[] = {"", "0", "-1", "20300101", "never: ever"};
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        cr_assert_eq(http_date_parse(slice_of(bad[i])), HTTP_ABSENT, "%s", bad[i]);
}

Test(freshness, doubt_counts_against_sharing)
{
    static const struct {
        const char *cache_control;
        bool shareable;
        int64_t left_s;
    } cases[] = {
        {"public", true, 100}, /* by Expires */
        {"Max-Age=60", true, 60},
        {"max-age=60,s-maxage=5", true, 5},
        {"max-age=60, max-age=5, max-age=70", true, 5},
        {"max-age=soon", true, 0},
        {"max-age=99999999999", true, INT32_MAX},
        {"max-age=60; private", false, 60},
        {"max-age=60 no-store", false, 60},
        {"\"private\"", false, 100},
        {"no-cache=\"a, b\"", false, 100},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        freshness f = freshness_empty();
        freshness_read_dated_header(&f, slice_of("Date"), slice_of(" Sun Nov  6 08:00:00 1994"));
        freshness_read_dated_header(&f, slice_of("Expires"), slice_of("Sun Nov  6 08:01:40 1994"));
        freshness_read_dated_header(&f, slice_of("Cache-Control"),
                                    slice_of(cases[i].cache_control));
        cr_assert_eq(freshness_is_shareable(&f), cases[i].shareable, "case %zu", i);
        cr_assert_eq(freshness_left_s(&f), cases[i].left_s, "case %zu", i);
    }
}

/* These two replace libc's in this program, so that no test asks DNS. */
static int lookup_error;

// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): libc's are reserved
int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints,
                struct addrinfo **found)
{
    (void)name, (void)service, (void)hints;
    static socket_address address;
    static struct addrinfo answer = {.ai_addr = &address.any};
    address = ip_to_socket(&in6addr_loopback, 0);
    *found = lookup_error ? NULL : &answer;
    return lookup_error;
}

// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): as above
void freeaddrinfo(struct addrinfo *found)
{
    (void)found;
}

Test(resolver, the_last_good_answer_stands)
{
    static const int errors[] = {0, EAI_AGAIN, EAI_NONAME, 0};
    uv_loop_t loop;
    uv_loop_init(&loop);
    resolver *r = resolver_new(&loop, "sibling.invalid");
    for (size_t i = 0; i < COUNT_OF(errors); i++) {
        lookup_error = errors[i];
        cr_assert_eq(resolver_poll(r, 0), i > 0); /* reports the lookup before this one */
        uv_run(&loop, UV_RUN_DEFAULT);
        const resolver_result *result = resolver_get(r);
        cr_assert(ip_list_contains(&result->addresses, &in6addr_loopback));
        cr_assert_eq(result->error != 0, errors[i] != 0);
        cr_assert_eq(result->no_such_name, errors[i] == EAI_NONAME);
    }
    resolver_poll(r, 0);
    resolver_free(r); /* while that lookup is under way */
    uv_run(&loop, UV_RUN_DEFAULT);
    cr_assert_eq(uv_loop_close(&loop), 0);
}

Test(resolver, a_sibling_keeps_its_addresses_when_another_leaves)
{
    const sibling_spec siblings[] = {{.proxy = {"192.0.2.1"}}, {.proxy = {"sibling.invalid"}}};
    site where = {.siblings = siblings, .sibling_count = 2};
    uv_loop_t loop;
    uv_loop_init(&loop);
    const plugin_host host = {.loop = &loop, .site = &where};
    sibling_addresses addresses = {.host = &host};
    const ip_address first = parsed("192.0.2.1");
    cr_assert(sibling_addresses_contain(&addresses, &first));
    cr_assert_not(sibling_addresses_contain(&addresses, &in6addr_loopback));
    sibling_addresses_poll(&addresses);
    uv_run(&loop, UV_RUN_DEFAULT);

    where = (site){.siblings = siblings + 1, .sibling_count = 1};
    cr_assert_not(sibling_addresses_contain(&addresses, &first));
    cr_assert(sibling_addresses_contain(&addresses, &in6addr_loopback));
    sibling_addresses_free(&addresses);
    cr_assert_eq(uv_loop_close(&loop), 0);
}
