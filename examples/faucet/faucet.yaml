# Faucet's own configuration: two switches, each with a link to a native area and a host.
vlans:
  office: {vid: 100}

dps:
  f1:
    dp_id: 3
    hardware: Open vSwitch
    interfaces: &ports
      1: {description: to a native area, native_vlan: office, receive_lldp: true}
      2: {description: to the other switch, tagged_vlans: [office], receive_lldp: true}
    interface_ranges: &hosts
      3-8: {native_vlan: office}
  f2:
    dp_id: 4
    hardware: Open vSwitch
    interfaces: *ports
    interface_ranges: *hosts
