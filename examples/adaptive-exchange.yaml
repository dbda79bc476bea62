# The first use case of the DISCO paper: control traffic avoids a weak link while another route exists,
# and slows down where none does. Each domain has its own broker. Needs the `plot` extra.
areas:
  a: [a1, a2]
  b: [b1, b2]
  c: [c1, c2]

links:
  - [a1, a2]
  - [b1, b2]
  - [c1, c2]
  - {between: [a2, b1], rate: 20M, delay: 5ms}
  - {between: [b2, c1], rate: 20M, delay: 5ms}
  - {between: [a1, c2], rate: 10M, delay: 60ms}

hosts: {h1: a1, h2: b1, h3: c1}
brokers: per-area
plot: adaptive-exchange.png

steps:
  - say: The domains pair their brokers, and measure the link a - c as weak
  - expect: {show: neighbours, where: {state: up}, count: 2, within: 30s}
  - expect: {show: neighbours, at: [a, c], where: {weak: true}, count: 1, within: 30s}

  - say: Monitoring from c goes through b every 2 s, and none crosses the weak link
  - counter: {at: c, name: bus_bytes/a/monitoring, over: 12s, rises: 0, within: 15s}
  - counter: {at: c, name: bus_bytes/b/monitoring, over: 8s, rises: 3..5}

  - say: With b - c cut, the weak link is the only way, and monitoring crosses it every 10 s
  - cut: [b2, c1]
  - expect: {show: neighbours, at: c, where: {links: 1}, count: 1}
  - counter: {at: c, name: bus_bytes/a/monitoring, over: 25s, rises: 2..3}
  - ping: all

  - say: After the repair it goes through b again
  - repair: [b2, c1]
  - expect: {show: neighbours, where: {state: up, links: 1}, count: 2, within: 30s}
  - counter: {at: c, name: bus_bytes/a/monitoring, over: 12s, rises: 0, within: 15s}
  - counter: {at: c, name: bus_bytes/b/monitoring, over: 8s, rises: 3..5}
