# The control-plane failures of the Helix paper (section 6): five areas of three switches under one rooter.
# Traffic from a1 to a3 crosses a2; a4 and a5 are the way around it. The paper repeats each stage 100 times.
areas:
  root:
  a1: {switches: [s1, s2, s3], parent: root, instances: 2}
  a2: {switches: [s4, s5, s6], parent: root, instances: 2}
  a3: {switches: [s7, s8, s9], parent: root, instances: 2}
  a4: {switches: [s10, s11, s12], parent: root}
  a5: {switches: [s13, s14, s15], parent: root}

links: [
  [s1, s2], [s2, s3], [s3, s1],
  [s4, s5], [s5, s6], [s6, s4],
  [s7, s8], [s8, s9], [s9, s7],
  [s10, s11], [s11, s12], [s12, s10],
  [s13, s14], [s14, s15], [s15, s13],
  [s2, s4], [s5, s7],
  [s3, s10], [s11, s13], [s14, s8],
]

hosts: {h1: s1, h2: s1, h8: s9}

steps:
  - ping: {within: 60s}
  - expect: {show: status, at: [a1, a2, a3], where: {state: running}, within: 30s}
  - wait: 2s
  - scenario:
      repeat: 5
      ping: [h1, h8]
      stages:
        - name: (a) three leaders die
          do: [{kill: a1}, {kill: a2}, {kill: a3}]
          events: {takeover: [a1, a2, a3]}
          max_lost: 0
        - name: (b) an instance joins
          do: [{start: a1}]
          events: {join: a1}
          max_lost: 0
        - name: (c) one leader dies
          do: [{kill: a1}]
          events: {takeover: a1}
          max_lost: 0
        - name: (d) an area dies
          do: [{kill: a2}]
          events: {reroute: [a1, a3]}
          max_lost: 0
        - name: the area comes back
          do: [{start: a2}]
          events: {takeover: a2}
        - name: the standbys come back
          do: [{start: a1}, {start: a2}, {start: a3}, {wait: 2s}]
          events: {join: [a1, a2, a3]}
