"""Our filter over mpi4py, which uses shared memory on one host. Start it with mpiexec."""

import sys
import time

from mpi4py import MPI

from benchmarks.peers.job import Work, open_plan, readings_of, report

plan, ticks, world = open_plan(sys.argv[1]), int(sys.argv[2]), MPI.COMM_WORLD
ranks = {name: rank for rank, name in enumerate(plan.tables)}
work = Work(plan, world.rank, world.bcast(readings_of(plan, ticks) if world.rank == 0 else None))
requests = [world.Recv_init(view, ranks[peer]) for peer, view in work.inlets.items()]
requests += [world.Send_init(view, ranks[peer]) for peer, view in work.outlets.items()]
world.Barrier()
began = time.monotonic()
for tick in range(ticks):
    work.step(tick)
    MPI.Prequest.Startall(requests)
    MPI.Request.Waitall(requests)
results = world.gather({"seconds": time.monotonic() - began, "name": work.name, "last": work.engine.estimate.tolist()})
if results:
    report(results)
