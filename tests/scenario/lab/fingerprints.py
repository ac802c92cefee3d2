"""A reader of kind 2, from the manual's protocol.md and fingerprints.md. It shares no code.

Fingerprints and prefixes are strings of "0" and "1". A fault is an AssertionError.
"""
import collections
import hashlib
import struct
import zlib

MASK = 2 ** 64 - 1


def mix(x):
    x = (x + 0x9e3779b97f4a7c15) & MASK
    x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9 & MASK
    x = (x ^ x >> 27) * 0x94d049bb133111eb & MASK
    return x ^ x >> 31


def weight(fingerprints):
    return sum(mix(int((f + "1").ljust(64, "0"), 2)) for f in fingerprints)


def prefix(bucket_id):
    return bin(bucket_id)[3:]


def cut(fingerprint, bucket_id):
    return fingerprint[:len(prefix(bucket_id)) + 29]


class Bits:
    def __init__(self, data):
        self.bits = "".join(f"{byte:08b}"[::-1] for byte in data)
        self.at = 0

    def left(self):
        return len(self.bits) - self.at

    def piece(self, count):
        assert count <= self.left()
        self.at += count
        return self.bits[self.at - count:self.at][::-1]

    def plain(self, count):
        return int("0" + self.piece(count), 2)

    def zeros(self):
        return len(self.piece(self.bits.index("1", self.at) + 1 - self.at)) - 1

    def rice(self, shift):
        return (self.zeros() << shift) + self.plain(shift)

    def gamma(self):
        length = self.zeros()
        return 2 ** length + self.plain(length)


class Reader:
    def __init__(self):
        self.epoch = self.version = self.n = self.count = self.weight = 0
        self.buckets = {}
        self.seen = collections.Counter()  # which parts of the format the messages used

    def sum(self):
        return (((self.weight & MASK) >> 32) + self.n) % 2 ** 32

    def bucket_of(self, bits):
        bucket_id = int("1" + bits[:self.n.bit_length()], 2)
        return bucket_id if bucket_id < 2 * self.n else bucket_id // 2

    def says_yes(self, url):
        key = "".join(f"{byte:08b}" for byte in hashlib.md5(b"\1" + url.encode()).digest())
        return any(key.startswith(f) for f in self.buckets[self.bucket_of(key)])

    def account(self, come=(), gone=()):
        self.count += len(come) - len(gone)
        self.weight += weight(come) - weight(gone)

    def put(self, bucket_id, fingerprints):
        self.account(fingerprints, self.buckets.get(bucket_id, ()))
        self.buckets[bucket_id] = fingerprints

    def take(self, bucket_id):
        self.account(gone=self.buckets[bucket_id])
        return self.buckets.pop(bucket_id)

    def full_body(self, body):
        self.n, count = struct.unpack(">II", body[:8])
        assert 1 <= self.n <= count // 32 + 1 and len(body) >= 8 + count
        self.buckets, self.count, self.weight = {}, 0, 0
        bits = Bits(body[8:])
        for bucket_id in range(self.n, 2 * self.n):
            held, shortest, extra = bits.plain(10), bits.plain(5), bits.plain(3)
            self.put(bucket_id, [prefix(bucket_id) + bits.piece(shortest + bits.plain(extra))
                                 for _ in range(held)])
        assert self.count == count

    def remove(self, bits, count):
        from_newest, skip_shift = bits.plain(1), bits.plain(3)
        self.seen["from the newest" if from_newest else "from the oldest"] += 1
        bucket_id, kept = self.n, 0  # those that are removed are no longer there to be passed
        for _ in range(count):
            step = bits.rice((self.n // (2 * count)).bit_length())
            bucket_id += step
            kept = (0 if step else kept) + bits.rice(skip_shift)
            self.account(gone=[self.buckets[bucket_id].pop(-1 - kept if from_newest else kept)])

    def add(self, bits, count):
        heads, head = [""] * count, 0
        for i in range(count if count > 2 else 0):
            head += bits.rice(3)
            heads[i] = f"{head:0{(count - 1).bit_length() + 3}b}"
        share, wider = divmod(bits.left(), count)
        for i in range(count):
            fingerprint = heads[i] + bits.piece(share + (i < wider))
            assert self.n.bit_length() <= len(fingerprint) <= 60
            bucket_id = self.bucket_of(fingerprint)
            self.buckets[bucket_id].append(cut(fingerprint, bucket_id))
            self.account(self.buckets[bucket_id][-1:])

    def balance(self, splits):
        while splits and self.count > 48 * self.n and prefix(self.n) not in self.buckets[self.n]:
            parent = self.take(self.n)
            for half in (2 * self.n, 2 * self.n + 1):
                self.put(half, [f for f in parent if f.startswith(prefix(half))])
            self.n, splits = self.n + 1, splits - 1
            self.seen["split"] += 1
        for bucket_id in [i for i, held in self.buckets.items() if len(held) > 1023]:
            self.put(bucket_id, self.buckets[bucket_id][:1023])
        while self.count < 32 * (self.n - 1):
            self.n -= 1
            halves = self.take(2 * self.n) + self.take(2 * self.n + 1)
            self.put(self.n, [cut(f, self.n) for f in halves[:1023]])
            self.seen["merge"] += 1

    def patch_body(self, body):
        bits = Bits(body)
        removals = bits.gamma() - 1
        if removals:
            self.remove(bits, removals)
        additions = bits.gamma() - (removals > 0)
        if additions:
            self.add(bits, additions)
        self.balance(additions)
        self.version += 1

    def full(self, data):
        kind, deflated, self.epoch, self.version, _, _, sent = struct.unpack(">BHQQIII", data[5:36])
        assert data[:5] == b"CABD\1" and kind == 2
        assert data[40 + sent:44 + sent] == struct.pack(">I", zlib.crc32(data[:40 + sent]))
        body = data[40:40 + sent]
        self.full_body(zlib.decompress(body, -15) if deflated else body)
        return 44 + sent

    def patch(self, data):
        if data[0] >= 0x80:
            start, length, check_bytes = 1, data[0] % 32 + 1, 2
        else:
            length, start = varint(data, 2)
            start, check_bytes = (varint(data, start)[1] if data[0] == 3 else start) + 1, 4
        end = start + length
        crc = zlib.crc32(struct.pack(">QQQ", self.epoch, self.version, self.sum()) + data[:end])
        assert data[end:end + check_bytes] == struct.pack(">I", crc)[-check_bytes:]
        self.patch_body(zlib.decompress(data[start:end], -15) if data[0] == 3 else data[start:end])
        self.seen["short" if check_bytes == 2 else "long"] += 1
        return end + check_bytes

    def heartbeat(self, data):
        assert data[1:13] == struct.pack(">III", self.epoch % 2 ** 32, self.version, self.sum())
        return 15

    def feed(self, data):
        """Takes whole messages."""
        while data:
            data = data[{1: self.heartbeat, ord("C"): self.full}.get(data[0], self.patch)(data):]


def varint(data, at):
    """The value, and where it ends."""
    value = shift = 0
    while data[at] >= 0x80:
        value, shift, at = value | (data[at] & 0x7f) << shift, shift + 7, at + 1
    return value | data[at] << shift, at + 1
