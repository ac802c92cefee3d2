"""A network of this process's own. A test file gets one with `setUpModule = isolate`."""
import ctypes
import fcntl
import os
import pathlib
import socket
import struct
import unittest

CLONE_NEWUSER, CLONE_NEWNET = 0x10000000, 0x40000000
SIOCSIFFLAGS, SIOCSIFMTU, IFF_UP = 0x8914, 0x8922, 1
ETHERNET_MTU = 1500


def isolate(mtu=ETHERNET_MTU):
    """
    Moves this process to a network namespace with only a loopback, whose packets and so whose
    socket buffers have an Ethernet's size. Call it before any thread or socket is made.
    """
    uid, gid = os.geteuid(), os.getegid()
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET | (CLONE_NEWUSER if uid else 0)):
        raise unittest.SkipTest(
            f"cannot make a network namespace: {os.strerror(ctypes.get_errno())}")
    if uid:
        for name, text in (("setgroups", "deny"), ("uid_map", f"{uid} {uid} 1"),
                           ("gid_map", f"{gid} {gid} 1")):
            pathlib.Path("/proc/self", name).write_text(text)
    with socket.socket() as any_socket:
        fcntl.ioctl(any_socket, SIOCSIFMTU, struct.pack("16si20x", b"lo", mtu))
        fcntl.ioctl(any_socket, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
