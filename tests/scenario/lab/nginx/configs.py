"""Locations drawn from a wide list of nginx's directives, and objects and requests to try them."""
from lab.varied import Request

# A location has at most one choice of each group.
GROUPS = {
    "key": ["proxy_cache_key $scheme://$http_host$request_uri;", "proxy_cache_key $uri$args;",
            "slice 64k; proxy_cache_key $request_uri$slice_range; proxy_set_header Range "
            "$slice_range;"],
    "buffers": ["proxy_buffer_size 256k; proxy_buffers 64 16k;", "proxy_buffering off;",
                "proxy_buffer_size 2k; proxy_buffers 4 2k;", "proxy_max_temp_file_size 0;",
                "proxy_buffers 8 512k;", "proxy_request_buffering off;"],
    "disk": ["aio threads;", "aio threads; sendfile on;", "aio threads; aio_write on;",
             "sendfile on; tcp_nopush on;", "directio 4k;", "open_file_cache max=100;"],
    "storing": ["proxy_no_cache 1;", "proxy_no_cache $http_range $upstream_http_set_cookie;",
                "proxy_cache_min_uses 2;", "proxy_cache_bypass $http_if_match;",
                "proxy_ignore_headers Cache-Control Set-Cookie Vary;",
                "proxy_cache_methods POST;"],
    "lock": ["proxy_cache_lock on;"],
    "stale": ["proxy_cache_revalidate on;", "proxy_cache_use_stale error updating http_503;",
              "proxy_cache_use_stale updating; proxy_cache_background_update on;",
              "proxy_cache_background_update on; proxy_cache_revalidate on; "
              "proxy_cache_use_stale updating error;"],
    "ranges": ["proxy_force_ranges on;", "proxy_cache_max_range_offset 100;", "max_ranges 1;"],
    "errors": ["error_page 412 416 /page;", "error_page 412 416 = /cached/page;",
               "proxy_intercept_errors on; error_page 404 412 503 = @cached;",
               "proxy_intercept_errors on; error_page 301 404 412 /cached/page;",
               "proxy_intercept_errors on; recursive_error_pages on; error_page 404 412 = @grpc;"],
    "branch": ["if ($http_x_branch) { grpc_pass CLOSED; }",
               "if ($http_x_branch) { set $memcached_key $uri; memcached_pass CLOSED; }",
               "if ($http_x_branch) { fastcgi_pass CLOSED; }",
               "if ($http_x_branch) { return 418; }",
               "if ($http_x_branch) { add_header X-Branch 1; }",
               "if ($http_x_branch) { proxy_pass http://pool; }",
               "if ($http_x_branch) { rewrite ^ /cached$uri last; }",
               "limit_except POST { allow all; }", "try_files /none @cached;"],
    "subrequest": ["auth_request /cached/page;", "mirror /cached/mirrored;",
                   "ssi on; ssi_types *;", "post_action @cached;",
                   "add_before_body /cached/page; add_after_body /page; addition_types *;"],
    "filter": ["gzip on; gzip_types *;", "sub_filter a b; sub_filter_types *;", "gunzip on;",
               "charset utf-8; charset_types *;", "proxy_hide_header ETag;",
               "proxy_ignore_client_abort on;", "chunked_transfer_encoding off;"],
}
PASSES = ["proxy_pass ORIGIN;", "proxy_pass $origin;",
          "proxy_pass http://kept; proxy_http_version 1.1; proxy_set_header Connection '';"]

HTTP = """
    upstream pool { server ORIGIN_ADDRESS; server ORIGIN_ADDRESS; }
    upstream kept { server ORIGIN_ADDRESS max_fails=0; keepalive 4; }
    map "" $origin { default ORIGIN; }
"""
SERVER = """
        proxy_cache_valid any 10m;
        absolute_redirect off;
        location = /page { return 200 "a page"; }
        location /cached/ { proxy_cache_key $uri; proxy_pass ORIGIN; }
        location @cached { proxy_cache_key @$request_uri; proxy_pass ORIGIN; }
        location @grpc { grpc_pass CLOSED; }
"""

# Queries for SitesOrigin.
OBJECTS = ["size=0", "size=700", "size=700", "size=300000", "size=70000&chunked=1", "status=404",
           "status=301", "status=503&cc=no-store", "vary=Accept-Encoding", "cookie=a", "ssi=1",
           "accel=/cached/page", "cc=max-age=1", "cc=max-age=1&size=300000",
           "cc=max-age=1,stale-while-revalidate=60"]
LARGE = "size=12000000"

REQUESTS = [Request(), Request(), Request(method="HEAD"), Request(method="POST", body=b"posted"),
            Request(body=b"with a body"), *(Request(headers) for headers in (
                (("Range", "bytes=200-599"),), (("Range", "bytes=0-9,50-59"),),
                (("Range", "bytes=99999999-"),), (("Range", "bytes=-10"), ("If-Range", '"v1"')),
                (("If-Match", '"other"'),), (("If-Match", '"v1"'),), (("If-None-Match", '"v1"'),),
                (("Accept-Encoding", "gzip"),), (("X-Branch", "1"),),
                (("X-Branch", "1"), ("If-Match", '"other"'))))]

# Each of these once killed a worker, hung, or lost a body.
KNOWN = [
    ("error_page 412 /page;", "size=700", Request((("If-Match", '"other"'),))),
    ("error_page 412 /page; proxy_no_cache 1;", "size=700", Request((("If-Match", '"other"'),))),
    ("post_action @cached;", "size=700&delay=0.2", Request()),
    (GROUPS["branch"][0], "size=700", Request((("X-Branch", "1"),))),
    (GROUPS["branch"][1], "size=700", Request((("X-Branch", "1"),))),
    (GROUPS["buffers"][0] + "proxy_no_cache $http_x_no;", LARGE, Request((("X-No", "1"),))),
]


def draw_location(random):
    """The lines of a location, and its cases: a query, a request that warms it, and one to try."""
    lines = [random.choice(choices) for choices in GROUPS.values() if random.random() < 0.45]
    if any("slice" in line for line in lines):  # plain nginx hangs on slices with these
        lines = [line for line in lines if not line.startswith(("ssi", "add_before_body"))]
    objects = random.sample(OBJECTS, 4) + [LARGE] * (random.random() < 0.04)
    return " ".join([*lines, random.choice(PASSES)]), [
        (query, random.choice([Request(), random.choice(REQUESTS)]), random.choice(REQUESTS))
        for query in objects]


def draw(random, count):
    return [(f"{lines} {PASSES[0]}", [(query, Request(), request)])
            for lines, query, request in KNOWN] + [draw_location(random) for _ in range(count)]
