"""For the tests of what peering saved, and of the view of the mesh."""
import json

from lab.servers import Scripted


def sibling_fetches(sibling, urls, size):
    """What a proxy reports of misses that a sibling served. An older one gives no size."""
    for url in urls:
        yield f"miss {url}"
        yield f"outcome {sibling} hit"
        if size is not None:
            yield f"served {size} {url}"


def mesh_nodes(peerd):
    return {node["name"]: node for node in json.loads(peerd.ctl("mesh", "--json").stdout)["nodes"]}


def json_response(value):
    return b"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\n\r\n" + json.dumps(value).encode()


def empty_response(status):
    return b"HTTP/1.1 %d X\r\nContent-Length: 0\r\n\r\n" % status


def scripted_proxy(lab, status=504):
    """Stands in for a proxy's port for siblings."""
    return Scripted(lab, empty_response(status))


def proxy_setting(proxy):
    return f"proxy={proxy.host}:{proxy.port}"
