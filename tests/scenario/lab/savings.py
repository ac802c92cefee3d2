"""For the tests of what peering saved, and of the view of the mesh."""
import json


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
