# SPDX-License-Identifier: GPL-2.0 OR MIT
---
name: sdaftr
protocol: genetlink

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
          attributes: [ifindex, settings, row-count, generation, upstream, downstream, event]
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
        Gets the row that holds a port, or dumps the rows of one B4 or of all.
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
          attributes: [ifindex, ipv6, with-counters]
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
        Removes rows, all or none. Each row attribute selects the rows of its ipv6,
        narrowed by its ipv4 and its port set if it has them, and must select one at least.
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
        Unchanged rows keep their counters.
      attribute-set: sdaftr
      flags: [uns-admin-perm]
      do:
        request:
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
