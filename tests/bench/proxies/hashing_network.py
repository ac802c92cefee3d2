"""A network namespace for this process, and a count of the packets on its loopback."""
import collections
import ctypes
import fcntl
import mmap
import os
import pathlib
import socket
import struct

CLONE_NEWUSER, CLONE_NEWNET = 0x10000000, 0x40000000
SIOCSIFFLAGS, IFF_UP = 0x8914, 1
ETH_P_IP, SOL_PACKET, PACKET_RX_RING, PACKET_STATISTICS = 0x800, 263, 5, 6

FRAME_BYTES, BLOCK_BYTES, FRAMES = 128, 1 << 16, 1 << 18  # a frame has room for the headers alone
FRAME = struct.Struct("LIIHH")  # tpacket_hdr: status, length, length captured, two offsets
PACKET = struct.Struct("!12x4s4sHH")  # IPv4's addresses, and TCP's or UDP's ports


def enter_namespace():
    """Moves this process, which must have one thread, to a network with only its own loopback."""
    uid, gid = os.geteuid(), os.getegid()
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET | (CLONE_NEWUSER if uid else 0)):
        raise OSError(f"cannot make a network namespace: {os.strerror(ctypes.get_errno())}")
    if uid:
        for name, text in (("setgroups", "deny"), ("uid_map", f"{uid} {uid} 1"),
                           ("gid_map", f"{gid} {gid} 1")):
            pathlib.Path("/proc/self", name).write_text(text)
    with socket.socket() as any_socket:
        fcntl.ioctl(any_socket, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))


class Meter:
    """
    Enters a new namespace, so make it before any other socket. The kernel writes each packet's
    headers to a ring, which is read only between phases.
    """

    def __init__(self, lab):
        enter_namespace()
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
