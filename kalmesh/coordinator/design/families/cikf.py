"""The consensus+innovations Kalman filter of Das and Moura: equations (21)-(24) with the gains of Theorem 4.

With those gains the pseudo-state's estimate is always G x̂, so x̂ is the only state that an agent needs. And G matters
only through its range. With V an orthonormal basis of that range, an agent sends Vᵀ x̂ and computes

    news = (Vᵀ x̂ₗ − Vᵀ x̂ for each neighbour l,  y − C x̂)
    x̂ ← x̂ + K B news,      B = cov(Vᵀ e, news) cov(news)⁺,      K = cov(e, B news) cov(B news)⁺

for its error e. The gains come from the joint covariance of all agents' errors.
"""

from collections.abc import Hashable, Iterator
from itertools import count
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy.linalg import block_diag, orth

from kalmesh.arrays import Indices, Matrix
from kalmesh.coordinator.design.builder import Builder
from kalmesh.coordinator.design.design import Design, Gains
from kalmesh.coordinator.design.effort import check_effort
from kalmesh.coordinator.design.expression import Gain
from kalmesh.coordinator.design.kalman import sensing_period, symmetric
from kalmesh.coordinator.scenario.model import Agent, Scenario

# News whose variance is this small, relative to that of the errors it is made from, is taken for round-off.
_RANK_CUT = 1e-10


def cikf(scenario: Scenario) -> Design:
    network = Network(scenario)
    model, V = scenario.model, network.V
    n, rank = V.shape
    builders = {}
    for node in network.nodes:
        name = node.agent.name
        builder = builders[name] = Builder(scenario, name)
        x = builder.state(builder.prior)
        shared = x if rank == n else builder.let(V.T @ x)
        heard = [builder.receive(peer, rank) for peer in node.neighbours]
        news = builder.residual(
            builder.stack([*heard, builder.sense()]), builder.stack([*[shared] * len(heard), node.agent.C @ x])
        )
        filtered = builder.let(x + Gain(("K", name), n, news.size) @ news)
        builder.emit(filtered, Gain(("P", name), n, n))
        predicted = builder.let(model.A @ filtered + model.b)
        builder.set(x, predicted)
        message = predicted if rank == n else builder.let(V.T @ predicted)
        for peer in node.neighbours:
            builder.send(peer, message)
    # Not restartable: the gains of tick 0 ignore the neighbours, and those that follow expect them to be as new.
    return Design(builders, network.gains(), sensing_period(scenario), memory=len(builders))


class Node(NamedTuple):
    """One agent's news is H · (the errors at `rows`) + noise."""

    agent: Agent
    neighbours: list[str]
    rows: Indices  # in the stacked errors: its own, then each neighbour's
    H: Matrix
    noise: Matrix
    arrival: Matrix  # E[γγᵀ] for the 0/1 vector γ of the news that arrives


class Network:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._model = scenario, scenario.model
        graph = _graph(scenario)
        n, degrees = len(self._model.A), np.array([degree for _, degree in graph.degree], np.float64)
        size = len(degrees) * n
        news = n * degrees + [agent.channels for agent in scenario.agents]
        self.flops = float(3 * n * n * (degrees + 1).sum() * size + 15 * (news**3).sum())
        check_effort(scenario, self.flops, 3 * size**2 + 4 * (news**2).sum(), "optimal")
        self.V = _observed_basis(np.vstack([agent.C for agent in scenario.agents]))
        position = {name: index for index, name in enumerate(scenario.by_name)}
        self.nodes = [self._node(agent, list(graph[agent.name]), position) for agent in scenario.agents]

    def _node(self, agent: Agent, neighbours: list[str], position: dict[str, int]) -> Node:
        (n, rank), degree = self.V.shape, len(neighbours)
        rows = np.concatenate([n * position[name] + np.arange(n) for name in (agent.name, *neighbours)])
        differences = np.kron(np.column_stack([np.ones(degree), -np.eye(degree)]), self.V.T)
        H = np.vstack([differences, np.pad(agent.C, ((0, 0), (0, n * degree)))])
        chances = np.array(
            [*(self._scenario.link[peer, agent.name].availability for peer in neighbours), agent.availability]
        )
        source = np.repeat(np.arange(degree + 1), [rank] * degree + [agent.channels])
        p = chances[source]
        arrival = np.where(source[:, None] == source, p, np.outer(p, p))
        return Node(agent, neighbours, rows, H, block_diag(np.zeros((rank * degree,) * 2), agent.R), arrival)

    def gains(self) -> Iterator[Gains]:
        """("K", agent) is K B, and ("P", agent) the covariance of its filtered error."""
        A, Q, agents = self._model.A, self._model.Q, len(self.nodes)
        n = len(A)
        joint = np.tile(self._model.P0, (agents, agents))
        for age in count():
            gains: dict[Hashable, Matrix] = {}
            steps, variances = [], []
            for node in self.nodes:
                K, P = self._update(node, joint[np.ix_(node.rows, node.rows)], age)
                gains["K", node.agent.name], gains["P", node.agent.name] = K, P
                steps.append(A @ self.kept(node, K))
                variances.append(symmetric(A @ P @ A.T) + Q)
            yield gains
            # Different agents' noises and losses are independent, so only the mean step acts between them.
            left = np.vstack([step @ joint[node.rows] for node, step in zip(self.nodes, steps, strict=True)]).T.copy()
            for index, (node, step) in enumerate(zip(self.nodes, steps, strict=True)):
                own, earlier = node.rows[:n], slice(index * n)
                block = step @ left[node.rows, earlier] + np.tile(Q, index)
                joint[own, earlier], joint[earlier, own], joint[np.ix_(own, own)] = block, block.T, variances[index]

    def kept(self, node: Node, K: Matrix) -> Matrix:
        """The mean of the agent's filtered error, as a matrix on the predicted errors at its `rows`."""
        return np.eye(len(K), len(node.rows)) - (K * np.diag(node.arrival)) @ node.H

    def _update(self, node: Node, local: Matrix, age: int) -> tuple[Matrix, Matrix]:
        n, rank = self.V.shape
        if not np.isfinite(local).all():
            return np.full((n, len(node.H)), np.nan), local[:n, :n]  # the compiler reports the overflow
        used = np.ones(len(node.H))
        used[rank * len(node.neighbours) :] = self._scenario.reads_at(node.agent, age)
        p = np.diag(node.arrival)
        cross = node.H @ local
        signal = cross @ node.H.T
        size = p * (node.H**2 @ np.diag(local) + np.diag(node.noise))
        weight = used * _reciprocal_root(size)
        values, vectors = np.linalg.eigh(weight[:, None] * node.arrival * (signal + node.noise) * weight)
        real = values > _RANK_CUT
        whiten = (vectors[:, real] / np.sqrt(values[real])).T * weight
        explained = (whiten @ (p[:, None] * cross[:, :n])).T
        if rank < n:
            # The states that nobody reads learn only from the correction B news, not from all the news.
            seen = _reciprocal_root(self.V.T**2 @ np.diag(local)[:n])[:, None] * (self.V.T @ explained)
            _, strengths, directions = np.linalg.svd(seen, full_matrices=False)
            directions = directions[strengths**2 > _RANK_CUT]
            explained = explained @ directions.T @ directions
        K = explained @ whiten
        kept = self.kept(node, K)
        unsteady = (node.arrival - np.outer(p, p)) * signal + node.arrival * node.noise
        return K, symmetric(kept @ local @ kept.T + K @ unsteady @ K.T)


def _reciprocal_root(variances: Matrix) -> Matrix:
    scale: Matrix = 1 / np.sqrt(np.where(variances > 0, variances, np.inf))
    return scale


def _observed_basis(C: Matrix) -> Matrix:
    """Spans the rows of C, as G = Cᵀ R⁻¹ C does. Where it can, it just picks states, which keeps their units apart."""
    read = np.flatnonzero(C.any(axis=0))
    picks = np.eye(C.shape[1])[:, read]
    if not len(read):
        return picks
    rows = C[np.ix_(C.any(axis=1), read)]
    rows = rows / np.abs(rows).max(axis=1, keepdims=True)
    scale = np.abs(rows).max(axis=0)
    span = orth((rows / scale).T)
    return picks if span.shape[1] == len(read) else picks @ np.linalg.qr(scale[:, None] * span).Q


def _graph(scenario: Scenario) -> "nx.Graph[str]":
    graph: nx.Graph[str] = nx.Graph()
    graph.add_nodes_from(scenario.by_name)
    for link in scenario.links:
        place = f"the link from {link.sender} to {link.receiver}"
        if link.delay != 1:
            raise scenario.refuse("network", f"cikf needs delay 1, but {place} has delay {link.delay}; use optimal.")
        if (link.receiver, link.sender) not in scenario.link:
            raise scenario.refuse("network", f"cikf needs links both ways, but {place} is one-way; use optimal.")
        graph.add_edge(link.sender, link.receiver)
    first = scenario.agents[0].name
    reached = nx.node_connected_component(graph, first)
    for name in scenario.by_name:
        if name not in reached:
            raise scenario.refuse(
                "network", f"cikf needs a connected network, but no path joins {first} and {name}; use optimal."
            )
    return graph
