# The tour: three domains, each a triangle of switches under its own controller, joined in a ring.
# The controllers are told nothing of this. Domain b has a standby.
areas:
  a: [a1, a2, a3]
  b: {switches: [b1, b2, b3], instances: 2}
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
  - {between: [a2, b1], rate: 10M}
  - {between: [b2, c1], rate: 10M}
  - {between: [c2, a1], rate: 10M}

hosts: {h1: a1, h2: a2, h3: a3, h4: b1, h5: b2, h6: b3, h7: c1, h8: c2, h9: c3}

steps:
  - say: The domains find their links and each other
  - expect: {show: links, where: {protected: true}, count: 5, within: 30s}
  - expect: {show: neighbours, where: {state: up}, count: 2, within: 20s}

  - say: Every host reaches every other, first with address resolution, then with full-size frames
  - ping: all
  - ping: {size: full}
  - tcp: {flows: [[h3, h9]], duration: 1s}

  - say: A link between two domains is cut, and then a controller is killed, while h3 pings h6
  - run: {at: a, command: disco trace h3 h6}
  - scenario:
      ping: [h3, h6]
      stages:
        - {name: link cut, do: [{cut: [a2, b1]}]}
        - {name: link repaired, do: [{repair: [a2, b1]}]}
        - {name: controller killed, do: [{kill: b}], events: {takeover: b}}

  - say: A reservation keeps an 8 Mbit/s stream whole, while a flood overloads its 10 Mbit/s link
  - run: {at: a, command: disco reserve add h3 h6 --bandwidth 8.5M}
  - udp: {from: h3, to: h6, rate: 8M, duration: 3s, max_loss: 2%}
  - udp: {from: h2, to: h4, rate: 30M, duration: 3s, max_loss: 100%, wait: true}

  - say: A host moves between two domains while it receives a stream
  - migrate: {host: h9, to: b2, from: h1, rate: 5M, times: 2}
  - ping: [h1, h9]
