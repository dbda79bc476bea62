# Three domains, each a triangle of switches under its own controller, joined in a ring.
# The controllers are told nothing of this: they discover the links, the hosts and each other.
areas:
  a: [a1, a2, a3]
  b: [b1, b2, b3]
  c: [c1, c2, c3]

links:
  - [a1, a2]
  - [a2, a3]
  - [a3, a1]
  - [b1, b2]
  - [b2, b3]
  - [b3, b1]
  - [c1, c2]
  - [c2, c3]
  - [c3, c1]
  - {between: [a2, b1], rate: 100M}
  - {between: [b2, c1], rate: 100M}
  - {between: [c2, a1], rate: 100M}

hosts: {h1: a1, h2: a2, h3: a3, h4: b1, h5: b2, h6: b3, h7: c1, h8: c2, h9: c3}

steps:
  - say: The domains find each other over the data plane
  - expect: {show: neighbours, where: {state: up}, count: 2, within: 20s}
  - run: {at: a, command: disco show neighbours}

  - say: Every host reaches every other
  - ping: {size: full}
  - ping: {size: full, ipv6: true}

  - say: The network is full of loops, yet a broadcast arrives once
  - broadcast: h3

  - say: TCP from domain a to domain c
  - tcp: {flows: [[h3, h9]], duration: 3s, min_rate: 10M}
