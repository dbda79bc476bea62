# Each failure strikes what has just stepped in for the last. The ping from ha to hc starts out through b.
areas:
  a: {switches: [a1, a2], instances: 2}
  b: {switches: [b1, b2], instances: 2, adopters: [c]}
  c: [c1, c2]

links:
  - [a1, a2]
  - [b1, b2]
  - [c1, c2]
  - [a2, b1]
  - [b2, c1]
  - {between: [a1, c2], cost: 5}
  - {between: [a2, c1], cost: 7}

hosts: {ha: a1, hb: b1, hc: c1}

steps:
  - ping: {within: 60s}
  - scenario:
      repeat: 3
      ping: [ha, hc]
      stages:
        - name: b's leader hangs
          do:
            - expect: {show: status, at: b, where: {adopters: c}, within: 20s}
            - freeze: b
          events: {takeover: b}
          max_lost: 0
        - name: its successor dies
          do: [{kill: b}]
          events: {adoption: c}
        - name: a is cut off, and its leader dies
          do: [{partition: a}, {wait: 1s}, {kill: a}]
          events: {takeover: a}
        - name: a link falls silent
          do: [{heal: a}, {wait: 3s}, {cut: {between: [a2, b1], silently: true}}, {ping: all}]
        - name: b's first leader wakes
          do: [{repair: [a2, b1]}, {thaw: b}]
          events: {takeover: b}
        - name: the standbys come back
          do: [{start: a}, {start: b}, {ping: all}, {wait: 2s}]
          events: {join: [a, b]}
