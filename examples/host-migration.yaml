# The second use case of the DISCO paper: a virtual machine moves between the domains c and b while it
# receives a 10 Mbit/s stream from domain a. Each domain has its own broker.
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
  - {between: [a1, c2], rate: 20M, delay: 10ms}

hosts: {sender: a1, vm: c1}
brokers: per-area

steps:
  - say: The domains pair their brokers
  - expect: {show: neighbours, where: {state: up}, count: 2, within: 30s}
  - ping: [sender, vm]

  - say: Each move is timed from the machine's first frame at its new port to the stream's arrival there
  - migrate: {host: vm, to: b2, from: sender, rate: 10M, times: 10, max_median: 30ms}

  - say: Every domain knows where the machine is now
  - expect: {show: hosts, where: {ips: 10.0.0.2, area: c}, count: 1}
  - ping: [sender, vm]
