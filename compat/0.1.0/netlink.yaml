# The generic netlink family.
family: sdaftr
version: 1
groups: {monitor, misses, requests}

enums:
  reason: {malformed: 1, no-memory: 2, device-down: 3, unknown-b4: 4, wrong-aftr: 5, wrong-source: 6,
    port-restricted: 7, no-port: 8, forbidden-address: 9, source-route: 10, forbidden-icmp: 11, no-owner: 12,
    not-ipv4: 13, no-local-address: 14, no-route: 15, output-failed: 16, loop: 17, bad-checksum: 18,
    foreign-quote: 19, ttl-expired: 20, no-service: 21, hairpin-off: 22, congestion: 23, too-big: 24,
    stray-tunnel-error: 25, fragment-timeout: 26, fragment-evicted: 27, fragment-overlap: 28,
    fragment-duplicate: 29, blocked: 30, softwire-limit: 31, no-b4-address: 32, untranslatable: 33,
    no-mapping: 34, filtered: 35, mapping-quota: 36, mapping-rate: 37, device-full: 38, no-free-port: 39,
    no-free-block: 40, request-rate: 41, esp-wait: 42}
  event-kind: {probe-answered: 1, error-sent: 2, answer-rate-limited: 3, answer-failed: 4, echo-answered: 5,
    tunnel-error: 6, fragment-joined: 7, datagram-reassembled: 8, packet-fragmented: 9, mss-clamped: 10,
    mapping-created: 11, block-assigned: 12, block-released: 13, b4-changed: 14, request-passed: 15,
    alg-opened: 16}
  mode: {strict: 0, compat: 1}
  list: {allowed: 1, blocked: 2, exempt: 3, pool: 4, dynamic-ipv6: 5, dynamic-ipv4: 6}
  mapping-kind: {translated: 1, claimed: 2, reserved: 3, requested: 4, related: 5}
  denial: {not-translated: 1, wrong-nonce: 2, not-leased: 3, quota: 4, no-resources: 5, unavailable: 6,
    too-many-filters: 7, softwire-limit: 8}
  load-action: {replace: 0, add: 1, delete: 2}
  fate: {forward: 1, translate: 2, answer: 3, drop: 4, ignore: 5}
  reply: {port-restricted: 1, prohibited: 2, host-unreachable: 3, port-unreachable: 4, time-exceeded: 5,
    fragmentation-needed: 6, icmpv6-policy: 7, echo-reply: 8}

# Each has its number, its type, and any inner set, enum, byte order and length. multi may be repeated.
attributes:
  sdaftr: {ifindex: 1 u32, settings: 2 nest settings, row-count: 3 u32, generation: 4 uint,
    upstream: 5 nest traffic, downstream: 6 nest traffic, event: 7 nest event multi, row: 8 nest row multi,
    ipv6: 9 binary exact-len 16, ipv4: 10 u32 big-endian, port: 11 u16, with-counters: 12 flag,
    table-ipv4: 13 u32 big-endian multi, table-aftr: 14 binary exact-len 16 multi, mapping-count: 15 u32,
    block-count: 16 u32, list: 17 u32 list, prefix: 18 nest prefix multi, force: 19 flag,
    block: 20 nest block multi, mapping: 21 nest mapping multi, move: 22 nest move, time: 23 uint,
    action: 24 u32 load-action, packet: 25 nest packet, outcome: 26 nest outcome, dynamic-row-count: 27 u32,
    lease: 28 nest lease, datagram: 29 nest datagram, epoch: 30 u32, with-address: 31 flag}
  settings: {local: 1 binary exact-len 16, icmp-type: 2 u8, error-rate: 3 u32, device-error-rate: 4 u32,
    path-mtu: 5 u32, df: 6 u8, mss-clamp: 7 u32, hairpin: 8 u8, reassembly-memory: 9 u32,
    reassembly-timeout: 10 u32, mode: 11 u8 mode, subscriber-mask: 12 u8, max-softwires: 13 u32,
    migrate-interval: 14 u32, filtering: 15 u8, udp-timeout: 16 u32, icmp-timeout: 17 u32,
    tcp-timeout: 18 u32, tcp-opening-timeout: 19 u32, tcp-closing-timeout: 20 u32, max-mappings: 21 u32,
    mapping-rate: 22 u32, device-max-mappings: 23 u32, block-size: 24 u32, max-blocks: 25 u32,
    block-rest: 26 u32, max-leases: 27 u32, request-rate: 28 u32, alg-ftp: 29 u8, alg-rtsp: 30 u8,
    alg-pptp: 31 u8, alg-esp: 32 u8}
  row: {ipv6: 1 binary exact-len 16, ipv4: 2 u32 big-endian, all-ports: 3 flag, port-min: 4 u16,
    port-max: 5 u16, psid: 6 u16, psid-len: 7 u8, psid-offset: 8 u8, port-mask: 9 u16, port-value: 10 u16,
    aftr: 11 binary exact-len 16, id: 12 string max-len 64, counters: 13 nest row-counters, prefix-len: 14 u8,
    mode: 15 u8 mode, state: 16 nest row-state, dynamic: 17 flag}
  row-state: {b4: 1 binary exact-len 16 multi, stateful: 2 u8 multi, mappings: 3 u32, blocked: 4 flag}
  prefix: {ipv6: 1 binary exact-len 16, ipv4: 2 u32 big-endian, len: 3 u8, draining: 4 flag, blocks: 5 uint,
    ports: 6 uint}
  block: {subscriber: 1 nest prefix, b4: 2 binary exact-len 16, ipv4: 3 u32 big-endian, port-min: 4 u16,
    port-max: 5 u16, mappings: 6 u32, blocked: 7 flag, recent-drop: 8 nest drop multi}
  mapping: {subscriber: 1 nest prefix, b4: 2 binary exact-len 16, protocol: 3 u8, ipv4: 4 u32 big-endian,
    port: 5 u16, inside-ipv4: 6 u32 big-endian, inside-port: 7 u16, kind: 8 u32 mapping-kind, idle: 9 u32,
    peers: 10 u32, origin: 11 u8, lifetime: 12 u32}
  lease: {b4: 1 binary exact-len 16, protocol: 2 u8, inside-ipv4: 3 u32 big-endian, inside-port: 4 u16,
    ipv4: 5 u32 big-endian, port: 6 u16, lifetime: 7 u32, nonce: 8 binary max-len 12, count: 9 u16,
    peer: 10 u32 big-endian, may-move: 11 flag, insist: 12 flag, keep-parity: 13 flag, clear-filters: 14 flag,
    filter: 15 nest filter multi, denial: 16 u32 denial}
  filter: {ipv4: 1 u32 big-endian, len: 2 u8, port: 3 u16}
  datagram: {b4: 1 binary exact-len 16, aftr: 2 binary exact-len 16, ipv4: 3 u32 big-endian, port: 4 u16,
    data: 5 binary max-len 1104}
  move: {subscriber: 1 nest prefix, b4: 2 binary exact-len 16, old-b4: 3 binary exact-len 16}
  packet: {b4: 1 binary exact-len 16, aftr: 2 binary exact-len 16, protocol: 3 u8, source: 4 u32 big-endian,
    source-port: 5 u16, destination: 6 u32 big-endian, destination-port: 7 u16, length: 8 u16, ttl: 9 u8,
    dont-fragment: 10 flag, control: 11 u8}
  outcome: {fate: 1 u32 fate, reason: 2 u32 reason, reply: 3 u32 reply, subscriber: 4 nest prefix,
    b4: 5 binary exact-len 16, aftr: 6 binary exact-len 16, ipv4: 7 u32 big-endian, port: 8 u16,
    fragmented: 9 flag}
  row-counters: {upstream: 1 nest traffic, downstream: 2 nest traffic, drops: 3 uint,
    recent-drop: 4 nest drop multi, last-refused: 5 nest refused}
  refused: {ipv4: 1 u32 big-endian, port: 2 u16, protocol: 3 u8, reason: 4 u32 reason, age: 5 uint}
  traffic: {packets: 1 uint, bytes: 2 uint, drop: 3 nest drop multi}
  drop: {reason: 1 u32 reason, count: 2 uint}
  event: {kind: 1 u32 event-kind, count: 2 uint}

# The attributes of each message. Those of a notification stand under its group's name.
commands:
  device-get: {number: 1, do-request: {ifindex}, do-reply: {ifindex, settings, row-count, generation,
    mapping-count, block-count, upstream, downstream, event, dynamic-row-count}, dump-reply: {ifindex,
    settings, row-count, generation, mapping-count, block-count, upstream, downstream, event,
    dynamic-row-count}}
  device-set: {number: 2, do-request: {ifindex, settings}}
  row-get: {number: 3, do-request: {ifindex, ipv4, port}, do-reply: {ifindex, row}, dump-request: {ifindex,
    ipv6, with-counters}, dump-reply: {ifindex, row}}
  row-add: {number: 4, do-request: {ifindex, row}}
  row-del: {number: 5, do-request: {ifindex, row}}
  load-begin: {number: 6, do-request: {ifindex, row-count}}
  load-append: {number: 7, do-request: {ifindex, row}}
  load-commit: {number: 8, do-request: {ifindex, action}}
  load-abort: {number: 9, do-request: {ifindex}}
  address-get: {number: 10, dump-request: {ifindex}, dump-reply: {ifindex, table-ipv4, table-aftr}}
  prefix-get: {number: 11, dump-request: {ifindex, list}, dump-reply: {ifindex, prefix}}
  prefix-add: {number: 12, do-request: {ifindex, list, prefix}}
  prefix-del: {number: 13, do-request: {ifindex, list, prefix, force}}
  block-get: {number: 14, do-request: {ifindex, ipv4, port}, do-reply: {ifindex, block},
    dump-request: {ifindex, prefix}, dump-reply: {ifindex, block}}
  mapping-get: {number: 15, dump-request: {ifindex, mapping}, dump-reply: {ifindex, mapping}}
  mapping-flush: {number: 16, do-request: {ifindex, mapping}, do-reply: {ifindex, mapping-count}}
  reservation-add: {number: 17, do-request: {ifindex, mapping}}
  reservation-del: {number: 18, do-request: {ifindex, mapping}}
  subscriber-forget: {number: 19, do-request: {ifindex, prefix}}
  block-assigned-ntf: {number: 20, monitor: {ifindex, time, block}}
  block-released-ntf: {number: 21, monitor: {ifindex, time, block}}
  b4-changed-ntf: {number: 22, monitor: {ifindex, time, move}}
  b4-refused-ntf: {number: 23, monitor: {ifindex, time, move}}
  row-added-ntf: {number: 24, monitor: {ifindex, time, generation, row}}
  row-removed-ntf: {number: 25, monitor: {ifindex, time, generation, row}}
  table-changed-ntf: {number: 26, monitor: {ifindex, time, generation}}
  device-left-ntf: {number: 27, monitor: {ifindex, time}}
  trace: {number: 28, do-request: {ifindex, packet}, do-reply: {ifindex, outcome, row}}
  row-missing-ntf: {number: 29, misses: {ifindex, ipv6, ipv4, port}}
  subscriber-get: {number: 30, do-request: {ifindex, ipv6, with-address}, do-reply: {ifindex, prefix, epoch,
    ipv4}}
  lease-set: {number: 31, do-request: {ifindex, lease}, do-reply: {ifindex, lease}}
  request-ntf: {number: 32, requests: {ifindex, datagram}}
