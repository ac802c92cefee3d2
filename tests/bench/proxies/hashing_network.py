"""A count of the packets on the loopback of a network namespace."""
import collections
import mmap
import socket
import struct

from lab.network import isolate

LOOPBACK_MTU = 65536
ETH_P_IP, SOL_PACKET, PACKET_RX_RING, PACKET_STATISTICS = 0x800, 263, 5, 6

FRAME_BYTES, BLOCK_BYTES, FRAMES = 128, 1 << 16, 1 << 18  # a frame has room for the headers alone
FRAME = struct.Struct("LIIHH")  # tpacket_hdr: status, length, length captured, two offsets
PACKET = struct.Struct("!12x4s4sHH")  # IPv4's addresses, and TCP's or UDP's ports


class Meter:
    """
    Enters a new namespace, so make it before any other socket. The kernel writes each packet's
    headers to a ring, which is read only between phases.
    """

    def __init__(self, lab):
        isolate(LOOPBACK_MTU)
        self.socket = lab.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM))
        self.socket.setsockopt(SOL_PACKET, PACKET_RX_RING, struct.pack(
            "4I", BLOCK_BYTES, FRAMES * FRAME_BYTES // BLOCK_BYTES, FRAME_BYTES, FRAMES))
        self.ring = lab.enter_context(mmap.mmap(self.socket.fileno(), FRAMES * FRAME_BYTES))
        self.socket.bind(("lo", ETH_P_IP))
        self.at = 0

    def take(self):
        """The IP bytes since the last call, by ((host, port), (host, port))."""
        flows = collections.Counter()
        while True:
            is_filled, length, _, _, offset = FRAME.unpack_from(self.ring, self.at)
            if not is_filled:
                break
            flows[PACKET.unpack_from(self.ring, self.at + offset)] += length
            struct.pack_into("L", self.ring, self.at, 0)
            self.at = (self.at + FRAME_BYTES) % len(self.ring)
        _, dropped = struct.unpack("2I", self.socket.getsockopt(SOL_PACKET, PACKET_STATISTICS, 8))
        assert not dropped, f"{dropped} packets were not counted: raise FRAMES"
        return {((socket.inet_ntoa(source), source_port), (socket.inet_ntoa(target), port)): count
                for (source, target, source_port, port), count in flows.items()}
