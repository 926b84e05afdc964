# SPDX-License-Identifier: GPL-2.0 OR MIT
---
name: sdaftr
# Only this level of the schema has uns-admin-perm. Nothing else here needs it.
protocol: genetlink-legacy

doc: |
  Configures devices of the link kind sdaftr, a Stateless DS-Lite AFTR.
  Rtnetlink makes and deletes the devices.

definitions:
  -
    name: reason
    doc: Why a packet was dropped. The command sdaftr stats --explain describes each.
    type: enum
    value-start: 1
    entries:
      - malformed
      - no-memory
      - device-down
      - unknown-b4
      - wrong-aftr
      - wrong-source
      - port-restricted
      - no-port
      - forbidden-address
      - source-route
      - forbidden-icmp
      - no-owner
      - not-ipv4
      - no-local-address
      - no-route
      - output-failed
      - loop
      - bad-checksum
      - foreign-quote
      - ttl-expired
      - no-service
      - hairpin-off
      - congestion
      - too-big
      - stray-tunnel-error
      - fragment-timeout
      - fragment-evicted
      - fragment-overlap
      - fragment-duplicate
      - blocked
      - softwire-limit
      - no-b4-address
      - untranslatable
      - no-mapping
      - filtered
      - mapping-quota
      - mapping-rate
      - device-full
      - no-free-port
      - no-free-block
      - request-rate
      - esp-wait
      - unanswered
      - wrong-underlay
      - ipsec-policy
      - over-rate
  -
    name: event-kind
    doc: What else a device counts.
    type: enum
    value-start: 1
    entries:
      - probe-answered
      - error-sent
      - answer-rate-limited
      - answer-failed
      - echo-answered
      - tunnel-error
      - fragment-joined
      - datagram-reassembled
      - packet-fragmented
      - mss-clamped
      - mapping-created
      - block-assigned
      - block-released
      - b4-changed
      - request-passed
      - alg-opened
      - flow-record-lost
  -
    name: mode
    doc: What a row does with a source that is not among its ports.
    type: enum
    entries: [strict, compat]
  -
    name: list
    doc: The lists of prefixes. Those of exempt, pool and dynamic-ipv4 are IPv4.
    type: enum
    value-start: 1
    entries: [allowed, blocked, exempt, pool, dynamic-ipv6, dynamic-ipv4]
  -
    name: mapping-kind
    doc: How a mapping came to be.
    type: enum
    value-start: 1
    entries: [translated, claimed, reserved, requested, related]
  -
    name: denial
    doc: Why a request for a lease was turned down.
    type: enum
    value-start: 1
    entries: [not-translated, wrong-nonce, not-leased, quota, no-resources, unavailable,
              too-many-filters, softwire-limit]
  -
    name: load-action
    doc: What the commit of a load does with its rows.
    type: enum
    entries: [replace, add, delete]
  -
    name: fate
    doc: What becomes of a packet. One that is ignored is for no address of the device.
    type: enum
    value-start: 1
    entries: [forward, translate, answer, drop, ignore]
  -
    name: reply
    doc: What the sender of a packet gets.
    type: enum
    value-start: 1
    entries: [port-restricted, prohibited, host-unreachable, port-unreachable, time-exceeded,
              fragmentation-needed, icmpv6-policy, echo-reply, tcp-reset]
  -
    name: obstacle
    doc: |
      What makes the fast path leave packets to the general path: IPsec policy in the
      namespace (all packets), RPS on the device (upstream packets), or a device above a listed
      interface (the packets that arrive there).
    type: enum
    value-start: 1
    entries: [ipsec, rps, upper-device]
  -
    name: pair
    doc: A device's place in a pair of nodes that keep their state in step.
    type: enum
    entries: [none, first, second]
  -
    name: flow-log
    doc: What the NAT records of each flow.
    type: enum
    entries: ["off", mappings, destinations]
  -
    name: share
    doc: The free blocks that a device may lend. One without a partner has all.
    type: enum
    entries: [nothing, reserve, most, all]
  -
    name: scope
    doc: |
      What a dump of state is for. The scope save changes nothing. The others are a round with
      the partner, and only one program may ask for those. The first round of a connection is
      whole, and the partner's first is an answer. A round of changes confirms that the partner has
      answered the round before it.
    type: enum
    entries: [save, whole, changes, answer]
  -
    name: tally-kind
    doc: What became of imported state. Each mapping counts under one of the first nine.
    type: enum
    value-start: 1
    entries: [mappings, leases, reservations, present, expired, not-in-table, not-in-pool,
              superseded, no-room, blocks, blocks-left-out, blocks-displaced, b4-addresses,
              b4-addresses-left-out]

attribute-sets:
  -
    name: sdaftr
    attributes:
      -
        name: ifindex
        doc: The device, in the namespace of the socket.
        type: u32
      -
        name: settings
        type: nest
        nested-attributes: settings
      -
        name: row-count
        type: u32
      -
        name: generation
        doc: The number of changes that the table has had.
        type: uint
      -
        name: upstream
        type: nest
        nested-attributes: traffic
      -
        name: downstream
        type: nest
        nested-attributes: traffic
      -
        name: event
        doc: One for each kind of event that has occurred.
        type: nest
        nested-attributes: event
        multi-attr: true
      -
        name: row
        type: nest
        nested-attributes: row
        multi-attr: true
      -
        name: ipv6
        type: binary
        display-hint: ipv6
        checks:
          exact-len: 16
      -
        name: ipv4
        type: u32
        byte-order: big-endian
        display-hint: ipv4
      -
        name: port
        type: u16
      -
        name: with-counters
        type: flag
      -
        name: table-ipv4
        type: u32
        byte-order: big-endian
        display-hint: ipv4
        multi-attr: true
      -
        name: table-aftr
        type: binary
        display-hint: ipv6
        checks:
          exact-len: 16
        multi-attr: true
      -
        name: mapping-count
        doc: Without reservations.
        type: u32
      -
        name: block-count
        type: u32
      -
        name: list
        type: u32
        enum: list
      -
        name: prefix
        type: nest
        nested-attributes: prefix
        multi-attr: true
      -
        name: force
        type: flag
      -
        name: block
        type: nest
        nested-attributes: block
        multi-attr: true
      -
        name: mapping
        type: nest
        nested-attributes: mapping
        multi-attr: true
      -
        name: move
        type: nest
        nested-attributes: move
      -
        name: time
        doc: Nanoseconds since 1970, in UTC.
        type: uint
      -
        name: action
        type: u32
        enum: load-action
      -
        name: packet
        type: nest
        nested-attributes: packet
      -
        name: outcome
        type: nest
        nested-attributes: outcome
      -
        name: dynamic-row-count
        type: u32
      -
        name: lease
        type: nest
        nested-attributes: lease
      -
        name: datagram
        type: nest
        nested-attributes: datagram
      -
        name: epoch
        doc: The seconds for which the subscriber has lost no lease.
        type: u32
      -
        name: with-address
        type: flag
      -
        name: fast-path-obstacle
        doc: Present only if fast-access or fast-internet names an interface.
        type: u32
        enum: obstacle
        multi-attr: true
      -
        name: near-limit-count
        doc: The subscribers who use 80% of the limit in usage, or more, for any protocol.
        type: u32
      -
        name: usage
        type: nest
        nested-attributes: usage
        multi-attr: true
      -
        name: piece
        doc: Some of one subscriber's state, in the byte order and format of a saved file.
        type: binary
        multi-attr: true
        checks:
          max-len: 16384
      -
        name: scope
        type: u32
        enum: scope
      -
        name: partner-active
        doc: The partner has traffic, so a segment without a mapping gets no reset.
        type: flag
      -
        name: age
        doc: The seconds since the pieces were saved. Without it, they come from the partner.
        type: u32
      -
        name: tally
        type: nest
        nested-attributes: tally
        multi-attr: true
      -
        name: share
        type: u32
        enum: share
      -
        name: flow-record
        type: nest
        nested-attributes: flow-record
        multi-attr: true
      -
        name: exhaustion
        type: nest
        nested-attributes: exhaustion
      -
        name: profile
        type: nest
        nested-attributes: profile
        multi-attr: true
      -
        name: profile-name
        type: string
        checks:
          max-len: 32
  -
    name: settings
    doc: The link options of the command line. Those that a request leaves out stay as they are.
    attributes:
      -
        name: local
        type: binary
        display-hint: ipv6
        checks:
          exact-len: 16
      -
        name: icmp-type
        doc: 0 stands for none.
        type: u8
      -
        name: error-rate
        type: u32
      -
        name: device-error-rate
        type: u32
      -
        name: path-mtu
        type: u32
      -
        name: df
        doc: 0 is fragment, and 1 is reject.
        type: u8
      -
        name: mss-clamp
        doc: 0 is off, and 0xffffffff is auto.
        type: u32
      -
        name: hairpin
        doc: 0 or 1.
        type: u8
      -
        name: reassembly-memory
        doc: In MiB.
        type: u32
      -
        name: reassembly-timeout
        doc: In seconds.
        type: u32
      -
        name: mode
        type: u8
        enum: mode
      -
        name: subscriber-mask
        type: u8
      -
        name: max-softwires
        type: u32
      -
        name: migrate-interval
        doc: In seconds.
        type: u32
      -
        name: filtering
        doc: 0 is endpoint-independent, and 1 is address-dependent.
        type: u8
      -
        name: udp-timeout
        doc: In seconds.
        type: u32
      -
        name: icmp-timeout
        doc: In seconds.
        type: u32
      -
        name: tcp-timeout
        doc: In seconds.
        type: u32
      -
        name: tcp-opening-timeout
        doc: In seconds.
        type: u32
      -
        name: tcp-closing-timeout
        doc: In seconds.
        type: u32
      -
        name: max-mappings
        doc: For each subscriber and protocol.
        type: u32
      -
        name: mapping-rate
        doc: For each subscriber and protocol.
        type: u32
      -
        name: device-max-mappings
        type: u32
      -
        name: block-size
        type: u32
      -
        name: max-blocks
        type: u32
      -
        name: block-rest
        doc: In seconds.
        type: u32
      -
        name: max-leases
        type: u32
      -
        name: request-rate
        type: u32
      -
        name: alg-ftp
        type: u8
      -
        name: alg-rtsp
        type: u8
      -
        name: alg-pptp
        type: u8
      -
        name: alg-esp
        type: u8
      -
        name: fast-access
        type: nest
        nested-attributes: interface-list
      -
        name: fast-internet
        type: nest
        nested-attributes: interface-list
      -
        name: underlay
        doc: The name of a VRF or of an interface. The empty string stands for none.
        type: string
        checks:
          max-len: 15
      -
        name: dns-timeout
        doc: In seconds. For a UDP mapping that has sent only to port 53, if udp-timeout is longer.
        type: u32
      -
        name: inside-ranges
        doc: Up to 16 IPv4 prefixes from which the NAT translates, besides 192.0.0.0/29.
        type: nest
        nested-attributes: prefix-list
      -
        name: pair
        type: u8
        enum: pair
      -
        name: flow-log
        type: u8
        enum: flow-log
      -
        name: max-reservations
        type: u32
  -
    name: profile
    doc: A tier of service. A quota that is left out is the device's.
    attributes:
      -
        name: name
        doc: A letter or a digit, and then also - _ and dots. It is not none.
        type: string
        checks:
          max-len: 32
      -
        name: max-mappings
        type: u32
      -
        name: max-blocks
        type: u32
      -
        name: max-reservations
        type: u32
      -
        name: rate-up
        doc: Bits of IPv4 a second.
        type: uint
      -
        name: rate-down
        type: uint
      -
        name: dscp
        type: u8
  -
    name: prefix-list
    doc: Prefixes, and none if the nest is empty.
    attributes:
      -
        name: prefix
        type: nest
        nested-attributes: prefix
        multi-attr: true
  -
    name: interface-list
    doc: |
      Up to 32 interfaces, and none if the nest is empty. A name need not exist yet.
      A name changes when its interface is renamed, as that of underlay does.
    attributes:
      -
        name: name
        type: string
        multi-attr: true
        checks:
          max-len: 15
  -
    name: row
    doc: |
      A row has ipv6, ipv4 and one port set: all-ports, or port-min and port-max,
      or psid and psid-len with an optional psid-offset, or port-mask and port-value.
    attributes:
      -
        name: ipv6
        type: binary
        display-hint: ipv6
        checks:
          exact-len: 16
      -
        name: ipv4
        type: u32
        byte-order: big-endian
        display-hint: ipv4
      -
        name: all-ports
        type: flag
      -
        name: port-min
        type: u16
      -
        name: port-max
        type: u16
      -
        name: psid
        doc: The plain number, right-aligned.
        type: u16
      -
        name: psid-len
        type: u8
      -
        name: psid-offset
        type: u8
      -
        name: port-mask
        type: u16
      -
        name: port-value
        type: u16
      -
        name: aftr
        type: binary
        display-hint: ipv6
        checks:
          exact-len: 16
      -
        name: id
        doc: UTF-8 without control characters.
        type: string
        checks:
          max-len: 64
      -
        name: counters
        doc: Ignored in requests.
        type: nest
        nested-attributes: row-counters
      -
        name: prefix-len
        doc: The bits of ipv6 that identify the subscriber. 128 if left out.
        type: u8
      -
        name: mode
        doc: The device's if left out.
        type: u8
        enum: mode
      -
        name: state
        doc: Comes with the counters. Ignored in requests.
        type: nest
        nested-attributes: row-state
      -
        name: dynamic
        doc: A load leaves the row, unless it has rows of the same subscriber.
        type: flag
      -
        name: profile
        doc: That of all the subscriber's rows. An added row without one takes theirs. Notifications lack it.
        type: string
        checks:
          max-len: 32
  -
    name: row-state
    doc: The state behind a row.
    attributes:
      -
        name: b4
        doc: The subscriber's addresses now, the latest first.
        type: binary
        display-hint: ipv6
        checks:
          exact-len: 16
        multi-attr: true
      -
        name: stateful
        doc: The number of each protocol for which the row is stateful.
        type: u8
        multi-attr: true
      -
        name: mappings
        type: u32
      -
        name: blocked
        type: flag
  -
    name: prefix
    doc: One address without host bits, and len. The others describe a member of a list.
    attributes:
      -
        name: ipv6
        type: binary
        display-hint: ipv6
        checks:
          exact-len: 16
      -
        name: ipv4
        type: u32
        byte-order: big-endian
        display-hint: ipv4
      -
        name: len
        type: u8
      -
        name: draining
        type: flag
      -
        name: blocks
        doc: The blocks that are lent.
        type: uint
      -
        name: ports
        doc: Their ports.
        type: uint
      -
        name: profile
        doc: That of an allowed prefix. The longest prefix around a subscriber decides.
        type: string
        checks:
          max-len: 32
  -
    name: block
    doc: Ports of the pool that are lent. Notifications end with port-max.
    attributes:
      -
        name: subscriber
        type: nest
        nested-attributes: prefix
      -
        name: b4
        type: binary
        display-hint: ipv6
        checks:
          exact-len: 16
      -
        name: ipv4
        type: u32
        byte-order: big-endian
        display-hint: ipv4
      -
        name: port-min
        type: u16
      -
        name: port-max
        type: u16
      -
        name: mappings
        type: u32
      -
        name: blocked
        type: flag
      -
        name: recent-drop
        type: nest
        nested-attributes: drop
        multi-attr: true
      -
        name: upstream
        doc: A block that goes back leaves its counts to another block of the subscriber.
        type: nest
        nested-attributes: traffic
      -
        name: downstream
        type: nest
        nested-attributes: traffic
      -
        name: profile
        type: string
        checks:
          max-len: 32
      -
        name: retired
        doc: It takes no new mappings, and waits to go back.
        type: flag
  -
    name: usage
    doc: A subscriber's use of TCP, UDP or ICMP.
    attributes:
      -
        name: subscriber
        type: nest
        nested-attributes: prefix
      -
        name: protocol
        type: u8
      -
        name: mappings
        doc: Without reservations, and without closed TCP.
        type: u32
      -
        name: limit
        doc: The lower of max-mappings and the number of ports that the subscriber can get.
        type: u32
  -
    name: mapping
    doc: |
      As a filter, it picks the mappings that agree with each attribute, and cannot have
      b4, idle, peers, origin or lifetime. Its subscriber picks those whose prefixes overlap it.
    attributes:
      -
        name: subscriber
        type: nest
        nested-attributes: prefix
      -
        name: b4
        type: binary
        display-hint: ipv6
        checks:
          exact-len: 16
      -
        name: protocol
        doc: 1, 6, 17, 47 or 50. With 255, both ports hold the number of another IP protocol.
        type: u8
      -
        name: ipv4
        type: u32
        byte-order: big-endian
        display-hint: ipv4
      -
        name: port
        type: u16
      -
        name: inside-ipv4
        type: u32
        byte-order: big-endian
        display-hint: ipv4
      -
        name: inside-port
        type: u16
      -
        name: kind
        type: u32
        enum: mapping-kind
      -
        name: idle
        doc: In seconds.
        type: u32
      -
        name: peers
        doc: TCP connections, and addresses that filtering lets in.
        type: u32
      -
        name: origin
        doc: |
          Who made a reservation. 0 is a command, 1 a configuration file, 2 the API, and 3 a subscriber's
          page. A partner follows the removal of all but those of a configuration.
        type: u8
      -
        name: lifetime
        doc: The seconds that its lease has left.
        type: u32
  -
    name: lease
    doc: A request for a mapping, or what came of it.
    attributes:
      -
        name: b4
        type: binary
        display-hint: ipv6
        checks:
          exact-len: 16
      -
        name: protocol
        type: u8
      -
        name: inside-ipv4
        type: u32
        byte-order: big-endian
        display-hint: ipv4
      -
        name: inside-port
        doc: With 0 and a lifetime of 0, all leases of the host, protocol and nonce end.
        type: u16
      -
        name: ipv4
        doc: With port, the suggestion in a request, and the first public end in a reply.
        type: u32
        byte-order: big-endian
        display-hint: ipv4
      -
        name: port
        type: u16
      -
        name: lifetime
        doc: In seconds. 0 ends the lease.
        type: u32
      -
        name: nonce
        doc: Twelve bytes that later requests must repeat. The default is zeros.
        type: binary
        checks:
          max-len: 12
      -
        name: count
        doc: Consecutive ports. Fewer may be granted.
        type: u16
      -
        name: peer
        doc: Opens nothing, and only keeps the mapping for this remote host.
        type: u32
        byte-order: big-endian
        display-hint: ipv4
      -
        name: may-move
        doc: The b4 may be a new address of its subscriber.
        type: flag
      -
        name: insist
        doc: Only the suggested end will do.
        type: flag
      -
        name: keep-parity
        type: flag
      -
        name: clear-filters
        type: flag
      -
        name: filter
        doc: Up to 8. With any, only those hosts are let in.
        type: nest
        nested-attributes: filter
        multi-attr: true
      -
        name: denial
        doc: In a reply, instead of a grant. A lifetime beside it says how long it will hold.
        type: u32
        enum: denial
  -
    name: filter
    doc: Remote hosts that a lease lets in.
    attributes:
      -
        name: ipv4
        type: u32
        byte-order: big-endian
        display-hint: ipv4
      -
        name: len
        type: u8
      -
        name: port
        doc: 0 stands for any.
        type: u16
  -
    name: datagram
    doc: A UDP datagram from a tunnel, with its source.
    attributes:
      -
        name: b4
        type: binary
        display-hint: ipv6
        checks:
          exact-len: 16
      -
        name: aftr
        type: binary
        display-hint: ipv6
        checks:
          exact-len: 16
      -
        name: ipv4
        type: u32
        byte-order: big-endian
        display-hint: ipv4
      -
        name: port
        type: u16
      -
        name: data
        doc: What is longer is cut off.
        type: binary
        checks:
          max-len: 1104
  -
    name: move
    doc: A new B4 address inside a subscriber's prefix.
    attributes:
      -
        name: subscriber
        type: nest
        nested-attributes: prefix
      -
        name: b4
        type: binary
        display-hint: ipv6
        checks:
          exact-len: 16
      -
        name: old-b4
        type: binary
        display-hint: ipv6
        checks:
          exact-len: 16
  -
    name: packet
    doc: A described IPv4 packet. Only b4, aftr and dont-fragment may be left out.
    attributes:
      -
        name: b4
        doc: The tunnel's source. Without it, the packet comes from the Internet.
        type: binary
        display-hint: ipv6
        checks:
          exact-len: 16
      -
        name: aftr
        doc: The tunnel's destination, if it is not local.
        type: binary
        display-hint: ipv6
        checks:
          exact-len: 16
      -
        name: protocol
        type: u8
      -
        name: source
        type: u32
        byte-order: big-endian
        display-hint: ipv4
      -
        name: source-port
        doc: For ICMP, the port at the subscriber's end is the identifier.
        type: u16
      -
        name: destination
        type: u32
        byte-order: big-endian
        display-hint: ipv4
      -
        name: destination-port
        type: u16
      -
        name: length
        type: u16
      -
        name: ttl
        type: u8
      -
        name: dont-fragment
        type: flag
      -
        name: control
        doc: TCP's flags, or ICMP's type.
        type: u8
  -
    name: outcome
    attributes:
      -
        name: fate
        type: u32
        enum: fate
      -
        name: reason
        type: u32
        enum: reason
      -
        name: reply
        type: u32
        enum: reply
      -
        name: subscriber
        type: nest
        nested-attributes: prefix
      -
        name: b4
        doc: With aftr, the tunnel that the packet is sent into.
        type: binary
        display-hint: ipv6
        checks:
          exact-len: 16
      -
        name: aftr
        type: binary
        display-hint: ipv6
        checks:
          exact-len: 16
      -
        name: ipv4
        doc: With port, the translated end. What a new mapping would pick is left out.
        type: u32
        byte-order: big-endian
        display-hint: ipv4
      -
        name: port
        type: u16
      -
        name: fragmented
        type: flag
      -
        name: fast-path
        doc: 1 if the fast path would forward the packet, and 0 if the general path would get it.
        type: u8
  -
    name: row-counters
    attributes:
      -
        name: upstream
        type: nest
        nested-attributes: traffic
      -
        name: downstream
        type: nest
        nested-attributes: traffic
      -
        name: drops
        type: uint
      -
        name: recent-drop
        doc: For all the subscriber's rows, if it is among the recent offenders.
        type: nest
        nested-attributes: drop
        multi-attr: true
      -
        name: last-refused
        type: nest
        nested-attributes: refused
  -
    name: refused
    doc: A source that a subscriber may not use.
    attributes:
      -
        name: ipv4
        type: u32
        byte-order: big-endian
        display-hint: ipv4
      -
        name: port
        type: u16
      -
        name: protocol
        type: u8
      -
        name: reason
        type: u32
        enum: reason
      -
        name: age
        doc: In seconds.
        type: uint
  -
    name: traffic
    attributes:
      -
        name: packets
        type: uint
      -
        name: bytes
        type: uint
      -
        name: drop
        doc: For a device, one for each reason that has occurred.
        type: nest
        nested-attributes: drop
        multi-attr: true
      -
        name: fast-packets
        doc: For a device, how many of the packets took the fast path.
        type: uint
  -
    name: drop
    attributes:
      -
        name: reason
        type: u32
        enum: reason
      -
        name: count
        type: uint
  -
    name: event
    attributes:
      -
        name: kind
        type: u32
        enum: event-kind
      -
        name: count
        type: uint
  -
    name: tally
    attributes:
      -
        name: kind
        type: u32
        enum: tally-kind
      -
        name: count
        type: u32
  -
    name: flow-record
    doc: The start or the end of a mapping, or with remote-ipv4 of one of its sessions.
    attributes:
      -
        name: time
        doc: Nanoseconds since 1970, in UTC.
        type: uint
      -
        name: end
        type: flag
      -
        name: subscriber
        type: nest
        nested-attributes: prefix
      -
        name: protocol
        type: u8
      -
        name: ipv4
        type: u32
        byte-order: big-endian
        display-hint: ipv4
      -
        name: port
        type: u16
      -
        name: inside-ipv4
        type: u32
        byte-order: big-endian
        display-hint: ipv4
      -
        name: inside-port
        type: u16
      -
        name: remote-ipv4
        type: u32
        byte-order: big-endian
        display-hint: ipv4
      -
        name: remote-port
        type: u16
  -
    name: exhaustion
    attributes:
      -
        name: subscriber
        type: nest
        nested-attributes: prefix
      -
        name: ipv4
        type: u32
        byte-order: big-endian
        display-hint: ipv4
      -
        name: protocol
        type: u8
      -
        name: reason
        type: u32
        enum: reason
      -
        name: limit
        doc: The value of the option that sets the limit, or 0 if ports or blocks have run out.
        type: u32

operations:
  list:
    -
      name: device-get
      doc: Gets the options and counters of one device, or dumps those of all.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex]
        reply: &device
          attributes: [ifindex, settings, row-count, generation, mapping-count, block-count,
                       upstream, downstream, event, dynamic-row-count, fast-path-obstacle,
                       near-limit-count, share]
      dump:
        reply: *device
    -
      name: device-set
      doc: Changes options, all or none.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex, settings]
    -
      name: row-get
      doc: |
        Gets the row that holds a port, or dumps the rows of all subscribers, of
        the one whose prefix holds ipv6, or else of those who overlap prefix.
        A message of a dump holds many rows, ordered by ipv6, ipv4 and lowest port.
        NLM_F_DUMP_INTR says that the table changed during the dump.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex, ipv4, port]
        reply: &rows
          attributes: [ifindex, row]
      dump:
        request:
          attributes: [ifindex, ipv6, prefix, with-counters]
        reply: *rows
    -
      name: row-add
      doc: Adds rows, all or none.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex, row]
    -
      name: row-del
      doc: |
        Removes rows, all or none. Each row attribute selects the rows of the subscriber whose
        prefix holds its ipv6, narrowed by its prefix-len, ipv4 and port set if it has them,
        and must select one at least.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex, row]
    -
      name: load-begin
      doc: |
        Starts to collect a table of row-count rows. A socket has one load at most,
        which ends with its commit, its first refusal, the next load-begin, or the socket.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex, row-count]
    -
      name: load-append
      doc: Adds rows to the socket's load.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex, row]
    -
      name: load-commit
      doc: |
        Replaces the table with the load, if that has the announced number of rows and no overlap.
        Unchanged rows keep their counters. Another action acts as one large row-add or row-del.
        As a dump, the commit runs while the sender reads the reply, and so outside the lock that
        generic netlink holds during a request. That is the better way for a large table.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex, action]
      dump:
        request:
          attributes: [ifindex, action]
        reply:
          attributes: [ifindex]
    -
      name: load-abort
      doc: Discards the socket's load.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex]
    -
      name: address-get
      doc: Dumps each IPv4 address and each aftr address of the table once.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      dump:
        request:
          attributes: [ifindex]
        reply:
          attributes: [ifindex, table-ipv4, table-aftr]
    -
      name: prefix-get
      doc: Dumps a list.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      dump:
        request:
          attributes: [ifindex, list]
        reply:
          attributes: [ifindex, prefix]
    -
      name: prefix-add
      doc: Adds one prefix to a list, or stops draining one of the pool.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex, list, prefix]
    -
      name: prefix-del
      doc: Removes one prefix. Without force, one of the pool stays until its blocks are back.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex, list, prefix, force]
    -
      name: block-get
      doc: |
        Gets the block that holds a port, or dumps those of the subscribers that overlap a prefix.
        A dump has each block that exists throughout, and may repeat some.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex, ipv4, port]
        reply:
          attributes: [ifindex, block]
      dump:
        request:
          attributes: [ifindex, prefix]
        reply:
          attributes: [ifindex, block]
    -
      name: mapping-get
      doc: |
        Dumps the mappings that a filter picks.
        A dump has each mapping that exists throughout, and may repeat some.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      dump:
        request:
          attributes: [ifindex, mapping]
        reply:
          attributes: [ifindex, mapping]
    -
      name: mapping-flush
      doc: Ends the mappings that a filter picks, but no reservation.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex, mapping]
        reply:
          attributes: [ifindex, mapping-count]
    -
      name: reservation-add
      doc: |
        Reserves the protocol, ipv4 and port of the subscriber whose prefix holds b4.
        Without inside-ipv4 and inside-port, its packets pass untranslated. With force, no quota
        applies, a subscriber of the pool first borrows the port's block if that is free, and b4 is then
        the B4's own address.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex, mapping, force]
    -
      name: reservation-del
      doc: Removes the reservation with this b4, protocol, ipv4 and port.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex, mapping]
    -
      name: subscriber-forget
      doc: |
        Ends a subscriber's mappings, reservations and learned addresses, and retires its blocks.
        The prefix is the subscriber's own, or one of its addresses.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex, prefix]
    -
      name: block-assigned-ntf
      doc: A subscriber got a block.
      attribute-set: sdaftr
      event:
        attributes: [ifindex, time, block]
      mcgrp: monitor
    -
      name: block-released-ntf
      doc: A block went back.
      attribute-set: sdaftr
      event:
        attributes: [ifindex, time, block]
      mcgrp: monitor
    -
      name: b4-changed-ntf
      doc: A subscriber's traffic goes to a new address.
      attribute-set: sdaftr
      event:
        attributes: [ifindex, time, move]
      mcgrp: monitor
    -
      name: b4-refused-ntf
      doc: A new address came too soon. At most one a second for each subscriber.
      attribute-set: sdaftr
      event:
        attributes: [ifindex, time, move]
      mcgrp: monitor
    -
      name: row-added-ntf
      doc: An edit of up to 4096 rows added this one. All its rows have the same generation.
      attribute-set: sdaftr
      event:
        attributes: [ifindex, time, generation, row]
      mcgrp: monitor
    -
      name: row-removed-ntf
      doc: Such an edit removed this one.
      attribute-set: sdaftr
      event:
        attributes: [ifindex, time, generation, row]
      mcgrp: monitor
    -
      name: table-changed-ntf
      doc: There was a load or a larger edit, or a device with rows came into the namespace.
      attribute-set: sdaftr
      event:
        attributes: [ifindex, time, generation]
      mcgrp: monitor
    -
      name: device-left-ntf
      doc: A device was deleted, or moved to another namespace.
      attribute-set: sdaftr
      event:
        attributes: [ifindex, time]
      mcgrp: monitor
    -
      name: trace
      doc: Says what would become of a packet, and changes nothing.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex, packet]
        reply:
          attributes: [ifindex, outcome, row]
    -
      name: row-missing-ntf
      doc: |
        A packet came from this ipv6 of the list dynamic-ipv6, or for this ipv4 and port of
        dynamic-ipv4, and found no row. At most one a second for each, and 1000 for each list.
      attribute-set: sdaftr
      event:
        attributes: [ifindex, ipv6, ipv4, port]
      mcgrp: misses
    -
      name: subscriber-get
      doc: |
        Gets the subscriber of a B4 that is served and not blocked. With with-address, it also gets
        the address that its hosts are translated to, for which the pool lends a block.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex, ipv6, with-address]
        reply:
          attributes: [ifindex, prefix, epoch, ipv4, profile-name]
    -
      name: lease-set
      doc: Makes, renews or ends a mapping on a subscriber's behalf. A denial is no error.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex, lease]
        reply:
          attributes: [ifindex, lease]
    -
      name: request-ntf
      doc: A subscriber has sent to UDP port 5351 of 192.0.0.1. Without a listener, it is refused.
      attribute-set: sdaftr
      event:
        attributes: [ifindex, datagram]
      mcgrp: requests
    -
      name: usage-get
      doc: |
        Dumps the use of each protocol that has mappings, for the subscribers that overlap a prefix.
        A dump has each subscriber that exists throughout, and may repeat some.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      dump:
        request:
          attributes: [ifindex, prefix]
        reply:
          attributes: [ifindex, usage]
    -
      name: state-get
      doc: |
        Dumps the NAT's state. A dump has all that exists throughout, and may repeat some.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      dump:
        request:
          attributes: [ifindex, scope, partner-active]
        reply:
          attributes: [ifindex, piece]
    -
      name: state-add
      doc: |
        Merges pieces into the state, as far as the table and the pool allow. If any piece is
        damaged, nothing changes.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex, piece, age]
        reply:
          attributes: [ifindex, tally]
    -
      name: share-set
      doc: |
        Changes the share of a device of a pair. The share all is refused while rounds go on.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex, share]
    -
      name: flow-record-get
      doc: |
        Dumps the records that flow-log has made, and removes them. Each subscriber's are in order.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      dump:
        request:
          attributes: [ifindex]
        reply:
          attributes: [ifindex, flow-record]
    -
      name: exhausted-ntf
      doc: |
        A limit has refused a new flow. At most one a minute for each subscriber, limit and
        protocol, and 1000 a second for the device.
      attribute-set: sdaftr
      event:
        attributes: [ifindex, time, exhaustion]
      mcgrp: limits
    -
      name: profile-get
      doc: Lists the profiles.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      dump:
        request:
          attributes: [ifindex]
        reply:
          attributes: [ifindex, profile]
    -
      name: profile-add
      doc: Adds a profile.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex, profile]
    -
      name: profile-set
      doc: Replaces all options of the profile with this name.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex, profile]
    -
      name: profile-del
      doc: Deletes a profile that no row and no allowed prefix has.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex, profile-name]
    -
      name: subscriber-set
      doc: Gives the rows of a subscriber a profile, or none. The prefix can be one of its addresses.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex, prefix, profile-name]
    -
      name: prefix-set
      doc: Gives an allowed prefix the profile that the nest names, or none.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
          attributes: [ifindex, list, prefix]

mcast-groups:
  list:
    # Joining needs CAP_NET_ADMIN. A listener that has missed a message gets ENOBUFS.
    -
      name: monitor
    -
      name: misses
    -
      name: requests
    -
      name: limits
