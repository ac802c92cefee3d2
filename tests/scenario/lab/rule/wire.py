"""Just enough of HTTP/1.1 and FastCGI, on asyncio's streams."""
import asyncio
import contextlib
import struct

TIMEOUT_S = 40


async def read_head(reader):
    """The words of the first line, and the headers by their lower-case names."""
    first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode("latin-1").split("\r\n")
    fields = (line.partition(":") for line in lines if line)
    return first.split(), {name.lower(): value.strip() for name, _, value in fields}


async def read_body(reader, headers):
    if "content-length" in headers:
        return await reader.readexactly(int(headers["content-length"]))
    if "transfer-encoding" not in headers:
        return await reader.read()
    body = b""
    while size := int(await reader.readline(), 16):
        body += (await reader.readexactly(size + 2))[:-2]
    await reader.readline()
    return body


def head(first, fields):
    return "".join(f"{line}\r\n" for line in (
        first, *(f"{name}: {value}" for name, value in fields.items()), "")).encode()


async def read_fastcgi(reader):
    """A request's parameters, as headers. Ours are all shorter than 128 bytes."""
    pairs, parameters = b"", {}
    while True:
        kind, length, padding = struct.unpack("!xBxxHBx", await reader.readexactly(8))
        content = (await reader.readexactly(length + padding))[:length]
        pairs += content * (kind == 4)
        if (kind, length) == (5, 0):
            break
    while pairs:
        middle, end = 2 + pairs[0], 2 + pairs[0] + pairs[1]
        name = pairs[2:middle].decode().lower().removeprefix("http_").replace("_", "-")
        parameters[name], pairs = pairs[middle:end].decode(), pairs[end:]
    return parameters


def fastcgi_records(output):
    parts = [(6, output[at:at + 65535]) for at in range(0, len(output), 65535)]
    return b"".join(struct.pack("!BBHHxx", 1, kind, 1, len(content)) + content
                    for kind, content in (*parts, (6, b""), (3, bytes(8))))


async def request(node, method, target, fields):
    """Returns the status, or the error in its place, the headers and the body."""
    async def exchange():
        reader, writer = await asyncio.open_connection(node.host, node.port,
                                                       local_addr=("127.0.0.1", 0))
        with contextlib.closing(writer):
            writer.write(head(f"{method} {target} HTTP/1.1", fields | {"Connection": "close"}))
            words, headers = await read_head(reader)
            return int(words[1]), headers, await read_body(reader, headers)
    try:
        return await asyncio.wait_for(exchange(), TIMEOUT_S)
    except (OSError, EOFError, ValueError, asyncio.TimeoutError) as error:
        return type(error).__name__, {}, b""
