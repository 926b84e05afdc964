# What is new in the generic netlink family.
enums:
  reason: {wrong-underlay: 44, ipsec-policy: 45}
  obstacle: {ipsec: 1, rps: 2, upper-device: 3}
  reply: {tcp-reset: 9}

attributes:
  sdaftr: {fast-path-obstacle: 32 u32 obstacle multi, near-limit-count: 33 u32,
    usage: 34 nest usage multi}
  settings: {fast-access: 33 nest interface-list, fast-internet: 34 nest interface-list,
    underlay: 35 string max-len 15, dns-timeout: 36 u32, inside-ranges: 37 nest prefix-list}
  interface-list: {name: 1 string max-len 15 multi}
  prefix-list: {prefix: 1 nest prefix multi}
  block: {upstream: 9 nest traffic, downstream: 10 nest traffic}
  usage: {subscriber: 1 nest prefix, protocol: 2 u8, mappings: 3 u32, limit: 4 u32}
  outcome: {fast-path: 10 u8}
  traffic: {fast-packets: 4 uint}

commands:
  device-get: {do-reply: {fast-path-obstacle, near-limit-count},
    dump-reply: {fast-path-obstacle, near-limit-count}}
  row-get: {dump-request: {prefix}}
  usage-get: {number: 33, dump-request: {ifindex, prefix}, dump-reply: {ifindex, usage}}
