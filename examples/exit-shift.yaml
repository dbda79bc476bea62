# An area shifts one of two streams to another peering link by itself, and tells its parent.
areas:
  core:
  a: {switches: [a1, a2], parent: core}
  b: {switches: [b1, b2], parent: core}
links:
  - {between: [a1, b1], rate: 10M}
  - {between: [a2, b2], rate: 10M}
  - {between: [a1, a2], rate: 20M}
  - {between: [b1, b2], rate: 20M}
hosts: {h1: a1, h2: a1, h3: b1, h4: b1}
steps:
  - ping: all
  - say: Two streams of 6 Mbit/s meet on a link of 10
  - udp: {from: h1, to: h3, rate: 6M, duration: 38s, max_loss: 5%}
  - udp: {from: h2, to: h4, rate: 6M, duration: 38s, max_loss: 5%}
  - wait: 6s
  - say: Three polling periods later, one of them leaves by a2
  - expect: {show: moves, at: [a, core], where: {exit: "a/2:1=b/4:1", ordered: false}, count: 1, within: 0}
  - say: Loss stays under 1 %, and nothing moves again
  - udp: {from: h1, to: h3, rate: 500k, duration: 30s, max_loss: 1%}
  - udp: {from: h2, to: h4, rate: 500k, duration: 30s, max_loss: 1%}
  - counter: {at: a, name: traffic_moves, over: 30s, rises: 0}
  - expect: {show: moves, at: b, count: 0, within: 0}
