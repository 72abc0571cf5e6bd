"""How tests and benchmarks start MPI ranks."""


def on_loopback(mpiexec, ranks, *command):
    """Return the command line that runs `command` where loopback is the only interface.

    MPICH's launcher listens on every interface that it sees, whatever it is told.
    """
    namespace = [
        "unshare",
        "--map-root-user",
        "--net",
        "sh",
        "-c",
        'ip link set lo up && exec "$@"',
    ]
    local = ["-launcher", "fork", "-hosts", "127.0.0.1", "-localhost", "127.0.0.1"]
    return [*namespace, "sh", *map(str, [mpiexec, *local, "-n", ranks, *command])]
