# Area b has no other exit for its congested one, so the rooter sends a's traffic through c.
areas:
  core:
  a: {switches: [a1], parent: core}
  b: {switches: [b1], parent: core}
  c: {switches: [c1], parent: core}
  d: {switches: [d1], parent: core}
links:
  - {between: [a1, b1], rate: 20M}
  - {between: [b1, d1], rate: 10M}
  - {between: [a1, c1], rate: 10M, cost: 2}
  - {between: [c1, d1], rate: 10M}
hosts: {h1: a1, h2: b1, h3: d1, h4: d1}
steps:
  - ping: all
  - say: Two streams of 6 Mbit/s meet on a link of 10
  - udp: {from: h1, to: h3, rate: 6M, duration: 38s, max_loss: 5%}
  - udp: {from: h2, to: h4, rate: 6M, duration: 38s, max_loss: 5%}
  - wait: 6s
  - say: Three polling periods later, a's stream goes through c
  - expect: {show: moves, at: [a, core], where: {exit: "a/1:2=c/3:1", ordered: true}, count: 1, within: 0}
  - say: Loss stays under 1 %, and nothing moves again
  - udp: {from: h1, to: h3, rate: 500k, duration: 30s, max_loss: 1%}
  - udp: {from: h2, to: h4, rate: 500k, duration: 30s, max_loss: 1%}
  - counter: {at: a, name: traffic_moves, over: 30s, rises: 0}
  - expect: {show: moves, at: [b, c], count: 0, within: 0}
