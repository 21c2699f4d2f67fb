"""A program that knows nothing of Kalmesh: unstable carts x ← 1.05 x + u + w, each measured and pushed over UDP.

Its arguments are SENSOR_PORT:ACTUATOR_PORT for each cart. It prints [cart, tick, u, x] after each step, and ends when
every cart has stayed near zero for a while.
"""

import json
import random
import select
import socket
import sys

random.seed(1)
ports = [[int(port) for port in pair.split(":")] for pair in sys.argv[1:]]
actuators = [socket.socket(type=socket.SOCK_DGRAM) for _ in ports]
for actuator, (_, port) in zip(actuators, ports, strict=True):
    actuator.bind(("127.0.0.1", port))
positions = [20.0 + 10 * cart for cart in range(len(ports))]
calm_steps = [0] * len(ports)

while min(calm_steps) < 20:
    ready = select.select(actuators, [], [], 60)[0]
    if not ready:
        sys.exit("no action came")
    for actuator in ready:
        cart, line = actuators.index(actuator), json.loads(actuator.recv(4096))
        push = line["action"]["u"]
        positions[cart] = 1.05 * positions[cart] + push + random.gauss(0, 0.05)
        calm_steps[cart] = calm_steps[cart] + 1 if abs(positions[cart]) < 1 else 0
        actuator.sendto(b"%r" % (positions[cart] + random.gauss(0, 0.05)), ("127.0.0.1", ports[cart][0]))
        print(json.dumps([cart, line["tick"], push, positions[cart]]))
