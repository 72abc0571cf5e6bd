"""How tests and benchmarks start MPI ranks."""

import os
import sys


def on_loopback(mpiexec, ranks, *command):
    """Return the command line that runs `command` where loopback is the only interface.

    MPICH's launcher listens on every interface that it sees, whatever it is told.
    """
    namespace = ["unshare", "--map-root-user", "--net", sys.executable, "-P", __file__]
    local = ["-launcher", "fork", "-hosts", "127.0.0.1", "-localhost", "127.0.0.1"]
    return [*namespace, *map(str, [mpiexec, *local, "-n", ranks, *command])]


if __name__ == "__main__":
    import fcntl
    import socket
    import struct

    SET_FLAGS, UP = 0x8914, 1  # A new namespace has its loopback down.
    with socket.socket() as handle:
        fcntl.ioctl(handle, SET_FLAGS, struct.pack("16sH22x", b"lo", UP))
    os.execv(sys.argv[1], sys.argv[1:])
