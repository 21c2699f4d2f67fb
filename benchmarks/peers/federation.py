"""Our filter over HELICS: a value federate for each agent, on its default ZeroMQ core."""

import sys
import time
from collections.abc import Callable
from typing import Any

import helics
import numpy as np

from benchmarks.peers.job import Work, in_processes, open_plan, readings_of

plan, ticks = open_plan(sys.argv[1]), int(sys.argv[2])
readings, count = readings_of(plan, ticks), len(plan.tables)
# Its cores take the ports that follow the broker's, so all must lie below those that the kernel hands out.
port = 23_404


def agent(rank: int, wait_for_all: Callable[[], object]) -> dict[str, Any]:
    work = Work(plan, rank, readings)
    broker = helics.helicsCreateBroker("zmq", "", f"-f {count} --port={port} --local") if rank == 0 else None
    wait_for_all()
    info = helics.helicsCreateFederateInfo()
    helics.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
    helics.helicsFederateInfoSetCoreInitString(info, f"--federates=1 --brokerport={port} --local --timeout=120s")
    helics.helicsFederateInfoSetTimeProperty(info, helics.HELICS_PROPERTY_TIME_PERIOD, 1.0)
    federate = helics.helicsCreateValueFederate(work.name, info)
    outlets = [
        (helics.helicsFederateRegisterGlobalTypePublication(federate, f"{work.name}>{peer}", "raw", ""), view)
        for peer, view in work.outlets.items()
    ]
    inlets = [
        (helics.helicsFederateRegisterSubscription(federate, f"{peer}>{work.name}", ""), view)
        for peer, view in work.inlets.items()
    ]
    helics.helicsFederateEnterExecutingMode(federate)
    began = time.monotonic()
    for tick in range(ticks):
        work.step(tick)
        for publication, view in outlets:
            helics.helicsPublicationPublishBytes(publication, view.tobytes())
        helics.helicsFederateRequestTime(federate, tick + 1)
        for subscription, view in inlets:
            view[:] = np.frombuffer(helics.helicsInputGetBytes(subscription))
    seconds = time.monotonic() - began
    helics.helicsFederateDisconnect(federate)
    if broker:
        helics.helicsBrokerWaitForDisconnect(broker, 60_000)
    return {"seconds": seconds, "name": work.name, "last": work.engine.estimate.tolist()}


in_processes(count, agent)
