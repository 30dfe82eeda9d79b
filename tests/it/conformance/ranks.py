"""An MPI program whose ranks must reach each other."""

import socket

from mpi4py import MPI

hosts = MPI.COMM_WORLD.gather(socket.gethostname())
if hosts:
    print(*sorted(hosts))
