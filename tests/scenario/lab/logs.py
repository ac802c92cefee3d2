"""The same requests, written in each format that digest-replay reads."""
import collections
import datetime
import json
import random

from lab.traces import zipf

Entry = collections.namedtuple("Entry", "time client method host path query status size")

AGENT = "Mozilla/5.0 (X11; Linux) [en], like \\\"Gecko\\\""
NGINX = ('$time_iso8601|$remote_addr|$upstream_addr $status "$request_method '
         '$scheme://$host$uri$is_args$args" $body_bytes_sent')
APACHE = '%v %{%d/%b/%Y %T}t %h \\"%{User-Agent}i\\" %m %U%q %>s %b %D'


def entries(count, seed=1, step_s=7):
    """One in ten is not a request. No two share a time, and 14 March is 14/03 in any country."""
    rng = random.Random(seed)
    start = datetime.datetime(2025, 3, 14, 22, tzinfo=datetime.timezone.utc)
    return [Entry(start + datetime.timedelta(seconds=step_s * i), f"10.0.0.{rng.randrange(40)}",
                  "POST" if i % 20 == 9 else "GET", f"site{key % 3}.test", f"/a/{key // 6}.png",
                  "w=1,2&h=3" if key // 3 % 2 else "", 500 if i % 20 == 19 else 200, 900 + key)
            for i, key in enumerate(zipf(count, count // 3, seed))]


def target(e):
    return e.path + "?" * bool(e.query) + e.query


def url(e):
    return f"http://{e.host}{target(e)}"


def clf_time(e):
    return f"{e.time.astimezone(datetime.timezone(datetime.timedelta(hours=-3.5))):%d/%b/%Y:%T %z}"


def common(e, where):
    return f'{e.client} - - [{clf_time(e)}] "{e.method} {where} HTTP/1.1" {e.status} {e.size}'


def elb(e):
    return (f'{e.time:%FT%T}.000412Z app/web/50dc {e.client}:2817 10.1.0.1:80 0.000 0.001 0.000 '
            f'{e.status} 200 34 {e.size} "{e.method} {url(e)} HTTP/1.1" "curl/8" - -')


def haproxy(e, captures, version):
    """An even `version` is HTTP/2, whose URL is whole."""
    request = f"{target(e)} HTTP/1.1" if version % 2 else f"https://{e.host}{target(e)} HTTP/2.0"
    return (f"{e.client}:5333 [{e.time:%d/%b/%Y:%T}.000] in~ back/s1 0/0/7/12/21 {e.status} "
            f'{e.size} - - ---- 2/1/0/0/0 0/0 {captures} "{e.method} {request}"')


def envoy(e, flags, forwarded_for):
    return (f'[{e.time:%FT%T}.000Z] "{e.method} {target(e)} HTTP/1.1" {e.status} {flags} 31 '
            f'{e.size} 14 12 "{forwarded_for}" "{AGENT}" "id" "{e.host}" "10.1.0.1:80"')


def table(separator):
    def line(e):
        cells = [e.client, f"{e.time:%F %T}", e.method, url(e), e.status, e.size]
        return separator.join(f'"{c}"' if separator in str(c) else str(c) for c in cells)
    return separator.join(["Client IP", "Time", "Method", "URL", "Status", "Bytes"]) + "\n", line


# name: (header, line, flags)
FORMATS = {
    "squid": ("", lambda e: f"{e.time.timestamp():.3f}     12 {e.client} TCP_MISS/{e.status} "
              f"{e.size} {e.method} {url(e)} - HIER_DIRECT/10.1.0.1 image/png"),
    "our squid": ("", lambda e: f"{e.time.timestamp():.3f} {e.client} {e.method} TCP_MISS "
                  f'{e.status} HIER_DIRECT 10.1.0.1 - 12 {e.size} - {url(e)} "a b"'),
    "common": ("", lambda e: common(e, url(e))),
    "varnishncsa": ("", lambda e: f'{common(e, url(e))} "-" "{AGENT}"'),
    "vhost": ("", lambda e: f'{e.host} {common(e, target(e))} "-" "{AGENT}"'),
    "lighttpd": ("", lambda e: common(e, target(e)).replace("-", e.host, 1)),
    "iis": ("#Software: IIS\n#Version: 1.0\n#Fields: date time s-ip cs-method cs-uri-stem "
            "cs-uri-query c-ip cs-host sc-status sc-substatus sc-bytes\n",
            lambda e: f"{e.time:%F %T} 10.1.0.1 {e.method} {e.path} {e.query or '-'} {e.client} "
            f"{e.host} {e.status} 0 {e.size}"),
    "cloudfront": ("#Version: 1.0\n#Fields: date time x-edge-location sc-bytes c-ip cs-method "
                   "cs(Host) cs-uri-stem sc-status cs(Referer) cs(User-Agent) cs-uri-query\n",
                   lambda e: f"{e.time:%F%t%T}\tFRA2\t{e.size}\t{e.client}\t{e.method}\t{e.host}\t"
                   f"{e.path}\t{e.status}\t-\ta b\t{e.query or '-'}"),
    "classic elb": ("", elb),
    "alb": ("", lambda e: "h2 " + elb(e)),
    "haproxy": ("", lambda e: f"{e.client}:5333 [{e.time:%d/%b/%Y:%T}.000] in~ back/s1 0/0/7/14/21 "
                f'{e.status} {e.size} - - ---- 2/1/0/0/0 0/0 {{a b|c}} "{e.method} {url(e)} '
                'HTTP/2.0"'),
    "haproxy with h1": ("", lambda e: haproxy(e, f"{{a b|{e.host}}}", e.size % 2 + e.time.second)),
    "added host": ("", lambda e: f'{common(e, target(e))} "-" "{AGENT}" "-" 0.012 "{e.host}"'),
    "labelled host": ("", lambda e: f'{common(e, target(e))} "-" "{AGENT}" rt=0.1 host={e.host}'),
    "envoy": ("", lambda e: envoy(e, "-", e.client)),
    "istio": ("", lambda e: envoy(e, '- via_upstream - "-"', "-") +
              f" inbound|80|| 127.0.0.6:4 10.1.0.1:80 {e.client}:4711 - default"),
    "s3": ("", lambda e: f'79a5 {e.host} [{clf_time(e)}] {e.client} - 3E57 REST.GET.OBJECT k '
           f'"{e.method} {target(e)} HTTP/1.1" {e.status} - {e.size} 99999 7 6 "-" "{AGENT}" -'),
    "npm": ("", lambda e: f'[{clf_time(e)}] - 200 {e.status} - {e.method} https {e.host} '
            f'"{target(e)}" [Client {e.client}] [Length {e.size}] [Gzip -] [Sent-to a] "b" "-"'),
    "nginx json": ("", lambda e: json.dumps({
        "time_local": clf_time(e), "remote_addr": e.client, "host": e.host, "uri": e.path,
        "request": f"{e.method} {target(e)} HTTP/1.1", "status": str(e.status),
        "body_bytes_sent": str(e.size), "request_time": "0.003"}, separators=",:")),
    "caddy": ("", lambda e: json.dumps({
        "ts": e.time.timestamp(), "logger": "http.log.access.log0", "request": {
            "remote_ip": e.client, "method": e.method, "host": e.host, "uri": target(e),
            "headers": {"Host": ["}]"]}}, "size": e.size, "status": e.status,
        "resp_headers": {}}).replace("&", "\\u0026").replace("/", "\\/")),
    "named json": ("", lambda e: json.dumps({
        "at": int(e.time.timestamp() * 1000), "a": {"how": e.method, "what": url(e)}, "url": "/",
        "outcome": e.status, "size": e.size, "ip": e.client}),
        "--field", "time=at", "--field", "url=a.what", "--field", "method=a.how",
        "--field", "status=outcome"),
    "csv": table(","),
    "semicolons": table(";"),
    "tsv": table("\t"),
    "nginx string": ("", lambda e: f'{e.time.isoformat()}|{e.client}|10.1.0.1:80, 10.1.0.2:80 : '
                     f'10.1.0.3:80 {e.status} "{e.method} {url(e)}" {e.size}',
                     "--log-format", NGINX),
    "apache string": ("", lambda e: f'{e.host} {e.time:%d/%b/%Y %T} {e.client} "{AGENT}" '
                      f"{e.method} {target(e)} {e.status} {e.size} 77",
                      "--log-format", f'LogFormat "{APACHE}" mine'),
}

WRAPPINGS = {
    "syslog": lambda line: "Mar  4 10:00:00 edge-1 proxy[71]: " + line,
    "rsyslog": lambda line: "2025-03-04T10:00:00.123456+01:00 edge-1 proxy: " + line,
    "rfc 5424": lambda line: '<134>1 2025-03-04T10:00:00Z edge proxy 71 - [a b="c d"] ' + line,
    "compose": lambda line: "\x1b[36mweb-1  | \x1b[0m" + line,
    "compose -t": lambda line: "web-1  | 2025-03-04T10:00:00.123456789Z " + line,
    "kubernetes": lambda line: "2025-03-04T10:00:00.123456789Z stdout F " + line,
    "kubectl": lambda line: "[pod/web-5d9/proxy] " + line,
    "docker": lambda line: json.dumps({"log": line + "\n", "stream": "stdout",
                                       "time": "2025-03-04T10:00:00.1Z"}),
}


# The fields that each program writes by name. Many only look as if they had a role.
NAMED = {
    "akamai": lambda e: {
        "reqTimeSec": f"{e.time.timestamp():.3f}", "cliIP": e.client, "reqMethod": e.method,
        "reqHost": e.host, "reqPath": e.path[1:], "queryStr": e.query or "-", "bytes": e.size,
        "statusCode": e.status, "objSize": 7, "totalBytes": e.size + 300, "range": "-"},
    "cloudflare": lambda e: {
        "EdgeStartTimestamp": int(e.time.timestamp()) * 10**9, "ClientIP": e.client,
        "ClientRequestMethod": e.method, "ClientRequestHost": e.host, "ClientRequestPath": e.path,
        "ClientRequestURI": target(e), "EdgeResponseBytes": e.size, "ClientRequestBytes": 500,
        "EdgeResponseStatus": e.status, "OriginResponseStatus": 0},
    "fastly": lambda e: {
        "timestamp": f"{e.time:%FT%T%z}", "client_ip": e.client, "host": e.host, "url": target(e),
        "request_method": e.method, "response_status": e.status, "response_body_size": e.size,
        "fastly_server": "cache-fra-1"},
    "request is the method": lambda e: {
        "time_start": f"{e.time:%FT%TGMT}", "client_ip": e.client, "request": e.method,
        "request_host": e.host, "request_path": e.path, "request_query": e.query or "-",
        "response": "OK", "status": e.status, "resp_body_size": e.size, "req_body_size": 3},
    "istio": lambda e: {
        "start_time": f"{e.time:%FT%T}.000Z", "method": e.method, "path": target(e),
        "response_code": e.status, "bytes_received": 31, "bytes_sent": e.size, "duration": 14,
        "authority": e.host, "upstream_host": "10.1.0.1:80", "x_forwarded_for": "-",
        "downstream_remote_address": f"{e.client}:{4000 + e.time.second}"},
    "iis advanced": lambda e: {
        "date-local": f"{e.time:%F}", "time-local": f"{e.time:%T}.000", "s-ip": "10.1.0.1",
        "c-ip": e.client, "cs-method": e.method, "cs(Host)": e.host, "cs-uri-stem": e.path,
        "cs-uri-query": e.query or "-", "sc-status": e.status, "sc-bytes": e.size,
        "cs-bytes": 31, "TimeTakenMS": 14},
    "logstash": lambda e: {
        "@timestamp": f"{e.time:%FT%T}.000Z", "@version": 1, "clientip": e.client,
        "host": f"edge{e.time.second % 3}.example.com", "domain": e.host, "verb": e.method,
        "path": "/var/log/nginx/access.log", "request": target(e), "response": e.status,
        "bytes": e.size},
    "host is the client": lambda e: {
        "host": f"pc{e.client[7:]}.isp.test", "ts": int(e.time.timestamp()), "method": e.method,
        "url": url(e), "code": e.status, "contentlength": e.size},
    "time is a duration": lambda e: {
        "time": f"0.{e.size:04}", "date": f"{e.time:%FT%TZ}", "ip": e.client, "method": e.method,
        "url": url(e), "key": 5, "status": "done", "code": e.status, "size_kB": e.size / 1000},
}
CONTAINERS = "json", "w3c", ",", ";", "\t", "|"


def write_named(name, container, rows, rng):
    """With the fields in an order that `rng` chooses."""
    records = [NAMED[name](e) for e in rows]
    names = rng.sample(list(records[0]), len(records[0]))
    if container == "json":
        return "".join(json.dumps({n: r[n] for n in names}) + "\n" for r in records)
    start, separator = ("#Fields: ", " ") if container == "w3c" else ("", container)
    return start + "".join(
        separator.join(f'"{c}"' if separator in str(c) else str(c) for c in cells) + "\n"
        for cells in [names] + [[r[n] for n in names] for r in records])


def write(name, rows):
    header, line, *_ = FORMATS[name]
    return header + "".join(line(e) + "\n" for e in rows)


def flags(name):
    return FORMATS[name][2:]
