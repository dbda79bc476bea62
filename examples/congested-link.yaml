# An area moves one of two streams off a congested link of its own.
areas:
  a: [s1, s2, s3]
links:
  - {between: [s1, s2], rate: 10M}
  - {between: [s1, s3], rate: 10M}
  - {between: [s3, s2], rate: 10M}
hosts: {h1: s1, h2: s1, h3: s2, h4: s2}
steps:
  - ping: all
  - say: Two streams of 6 Mbit/s meet on a link of 10
  - udp: {from: h1, to: h3, rate: 6M, duration: 38s, max_loss: 5%}
  - udp: {from: h2, to: h4, rate: 6M, duration: 38s, max_loss: 5%}
  - wait: 6s
  - say: Three polling periods later, one of them goes round by s3
  - expect: {show: moves, where: {path: 3}, count: 1, within: 0}
  - say: Loss stays under 1 %, and nothing moves again
  - udp: {from: h1, to: h3, rate: 500k, duration: 30s, max_loss: 1%}
  - udp: {from: h2, to: h4, rate: 500k, duration: 30s, max_loss: 1%}
  - counter: {at: a, name: traffic_moves, over: 30s, rises: 0}
