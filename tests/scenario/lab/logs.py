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


def write(name, rows):
    header, line, *_ = FORMATS[name]
    return header + "".join(line(e) + "\n" for e in rows)


def flags(name):
    return FORMATS[name][2:]
