# Two areas joined by two 10 Mbit/s links. A spanning tree would block one; here both carry traffic.
areas:
  core: {}
  a: {switches: [a1], parent: core}
  b: {switches: [b1], parent: core}

links:
  - {between: [a1, b1], rate: 10M}
  - {between: [a1, b1], rate: 10M}

hosts: {h1: a1, h2: b1, h3: a1, h4: b1}

steps:
  - expect: {show: links, at: [a, b], count: 2}
  - ping: all
  - broadcast: h1

  - say: Two TCP flows get a link each
  - tcp: {flows: [[h1, h2], [h3, h4]], duration: 4s, min_rate: 17M}

  - say: With one link cut, they share the other
  - cut: {between: [a1, b1], index: 1}
  - expect: {show: links, at: [a, b], count: 1}
  - ping: all
  - tcp: {flows: [[h1, h2], [h3, h4]], duration: 4s, min_rate: 8M}
