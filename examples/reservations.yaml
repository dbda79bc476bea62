# Reservations under real traffic: a guarantee, policing, a latency bound and pre-emption.
#
#   h1, h2 -- a1 ---- b1 --20M-- b2 ---- c1 -- h3, h4
#              \                          |
#               +-------10M, 30 ms------- c2 -- far
areas:
  a: [a1]
  b: [b1, b2]
  c: [c1, c2]

links:
  - [a1, b1]
  - {between: [b1, b2], rate: 20M}
  - [b2, c1]
  - [c1, c2]
  - {between: [a1, c2], rate: 10M, delay: 30ms, cost: 3}

hosts: {h1: a1, h2: a1, h3: c1, h4: c1, far: c2}

steps:
  - expect: {show: links, at: c, count: 3, within: 30s}
  - ping: all

  - say: Without a reservation, a flood ruins a 15 Mbit/s stream
  - udp: {from: h1, to: h3, rate: 15M, duration: 2s, min_loss: 10%, max_loss: 100%}
  - udp: {from: h2, to: h4, rate: 60M, duration: 2s, max_loss: 100%, wait: true}

  - say: The cheapest way to far is slow, so a latency bound takes the longer one
  - ping: {hosts: [h1, far], min_time: 60ms}
  - run:
      at: b
      command: disco reserve add h1 far --bandwidth 1M --max-latency 20ms --two-way
      prints: "by a, b, c"
      within: 20s   # The measured latency still has the flood's queue in it for a few seconds.
  - ping: {hosts: [h1, far], max_time: 40ms}

  - say: With a reservation, the stream loses nothing
  - run: {at: a, command: disco reserve add h1 h3 --bandwidth 16M}
  - udp: {from: h1, to: h3, rate: 15M, duration: 3s, max_loss: 0.1%}
  - udp: {from: h2, to: h4, rate: 60M, duration: 3s, max_loss: 100%, wait: true}

  - say: What exceeds it is dropped, though the link has room
  - udp: {from: h1, to: h3, rate: 30M, duration: 2s, min_loss: 43%, max_loss: 53%, wait: true}

  - say: An equal priority is refused, and a higher one pre-empts
  - run: {at: c, command: disco reserve add h2 h4 --bandwidth 16M, status: 1, prints: bottleneck}
  - run: {at: c, command: disco reserve add h2 h4 --bandwidth 16M --priority 5 --until 6s}
  - expect: {show: reservations, at: a, where: {state: preempted}, count: 1}
  - udp: {from: h1, to: h3, rate: 15M, duration: 2s, min_loss: 50%, max_loss: 100%}
  - udp: {from: h2, to: h4, rate: 15M, duration: 2s, max_loss: 0.1%, wait: true}

  - say: When the higher one ends, the other is restored
  - expect: {show: reservations, at: a, where: {priority: 0, enforced: true}, count: 2, within: 15s}
  - run: {at: b, command: disco show reservations}
