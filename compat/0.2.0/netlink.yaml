# What is new in the generic netlink family.
groups: {limits}

enums:
  reason: {wrong-underlay: 44, ipsec-policy: 45, over-rate: 46}
  event-kind: {flow-record-lost: 17}
  reply: {tcp-reset: 9}
  obstacle: {ipsec: 1, rps: 2, upper-device: 3}
  pair: {none: 0, first: 1, second: 2}
  flow-log: {"off": 0, mappings: 1, destinations: 2}
  share: {nothing: 0, reserve: 1, most: 2, all: 3}
  scope: {save: 0, whole: 1, changes: 2, answer: 3}
  tally-kind: {mappings: 1, leases: 2, reservations: 3, present: 4, expired: 5, not-in-table: 6,
    not-in-pool: 7, superseded: 8, no-room: 9, blocks: 10, blocks-left-out: 11, blocks-displaced: 12,
    b4-addresses: 13, b4-addresses-left-out: 14}

attributes:
  sdaftr: {fast-path-obstacle: 32 u32 obstacle multi, near-limit-count: 33 u32,
    usage: 34 nest usage multi, piece: 35 binary max-len 16384 multi, scope: 36 u32 scope,
    partner-active: 37 flag, age: 38 u32, tally: 39 nest tally multi, share: 40 u32 share,
    flow-record: 41 nest flow-record multi, exhaustion: 42 nest exhaustion,
    profile: 43 nest profile multi, profile-name: 44 string max-len 32}
  settings: {fast-access: 33 nest interface-list, fast-internet: 34 nest interface-list,
    underlay: 35 string max-len 15, dns-timeout: 36 u32, inside-ranges: 37 nest prefix-list,
    pair: 38 u8 pair, flow-log: 39 u8 flow-log, max-reservations: 40 u32}
  profile: {name: 1 string max-len 32, max-mappings: 2 u32, max-blocks: 3 u32, max-reservations: 4 u32,
    rate-up: 5 uint, rate-down: 6 uint, dscp: 7 u8}
  row: {profile: 18 string max-len 32}
  prefix: {profile: 7 string max-len 32}
  prefix-list: {prefix: 1 nest prefix multi}
  interface-list: {name: 1 string max-len 15 multi}
  block: {upstream: 9 nest traffic, downstream: 10 nest traffic, profile: 11 string max-len 32, retired: 12 flag}
  usage: {subscriber: 1 nest prefix, protocol: 2 u8, mappings: 3 u32, limit: 4 u32}
  outcome: {fast-path: 10 u8}
  traffic: {fast-packets: 4 uint}
  tally: {kind: 1 u32 tally-kind, count: 2 u32}
  flow-record: {time: 1 uint, end: 2 flag, subscriber: 3 nest prefix, protocol: 4 u8,
    ipv4: 5 u32 big-endian, port: 6 u16, inside-ipv4: 7 u32 big-endian, inside-port: 8 u16,
    remote-ipv4: 9 u32 big-endian, remote-port: 10 u16}
  exhaustion: {subscriber: 1 nest prefix, ipv4: 2 u32 big-endian, protocol: 3 u8, reason: 4 u32 reason,
    limit: 5 u32}

commands:
  device-get: {do-reply: {fast-path-obstacle, near-limit-count, share}, dump-reply: {fast-path-obstacle,
    near-limit-count, share}}
  row-get: {dump-request: {prefix}}
  load-commit: {dump-request: {ifindex, action}, dump-reply: {ifindex}}
  usage-get: {number: 33, dump-request: {ifindex, prefix}, dump-reply: {ifindex, usage}}
  state-get: {number: 34, dump-request: {ifindex, scope, partner-active}, dump-reply: {ifindex, piece}}
  state-add: {number: 35, do-request: {ifindex, piece, age}, do-reply: {ifindex, tally}}
  share-set: {number: 36, do-request: {ifindex, share}}
  flow-record-get: {number: 37, dump-request: {ifindex}, dump-reply: {ifindex, flow-record}}
  exhausted-ntf: {number: 38, limits: {ifindex, time, exhaustion}}
  reservation-add: {do-request: {force}}
  subscriber-get: {do-reply: {profile-name}}
  profile-get: {number: 39, dump-request: {ifindex}, dump-reply: {ifindex, profile}}
  profile-add: {number: 40, do-request: {ifindex, profile}}
  profile-set: {number: 41, do-request: {ifindex, profile}}
  profile-del: {number: 42, do-request: {ifindex, profile-name}}
  subscriber-set: {number: 43, do-request: {ifindex, prefix, profile-name}}
  prefix-set: {number: 44, do-request: {ifindex, list, prefix}}
