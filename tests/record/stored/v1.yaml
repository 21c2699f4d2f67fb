version: 1
name: stored
model:
  states: [position, speed]
  A: [[1, 0.5], [0, 0.9]]
  b: [0, 0.1]
  Q: [0.01, 0.1]
  x0: [5, 1]
  P0: 2
agents:
  left: {observes: [position], R: 1, offset: 0.5, gate: 6, position: [0, 0]}
  right: {C: [[1, 1]], R: 2, every: 2, availability: 0.9, position: [2, 0]}
  mast: {position: [1, 1]}
network:
  links:
    - {between: [left, mast]}
    - {between: [right, mast], delay: 2}
estimator: {kind: optimal}
run: {ticks: 40, seed: 7}
faults:
  - {kind: drop, probability: 0.2}
  - {kind: crash, agent: right, from: 5, until: 30}
