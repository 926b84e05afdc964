# SPDX-License-Identifier: GPL-2.0 OR MIT
openapi: 3.1.0
info:
  title: sdaftr
  version: "1"
  description: |
    Subscribers, reservations and `who`, for the operator's own systems. A token has a role: `write` may
    do everything, `read` may use GET, and `portal` may read one subscriber and change the reservations
    that a portal has made. Objects in answers may gain members, and refusals may gain names.
security:
  - token: []

paths:
  /v1/devices:
    get:
      operationId: listDevices
      summary: The configured devices, with their profiles
      responses:
        "200":
          description: The devices
          content:
            application/json:
              schema:
                type: array
                items:
                  type: object
                  required: [device, routes, profiles]
                  properties:
                    device: {type: string}
                    routes: {type: array, items: {type: string}, description: Where rows may be added}
                    profiles: {type: array, items: {$ref: "#/components/schemas/Profile"}}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/devices/{device}/subscribers:
    parameters:
      - $ref: "#/components/parameters/device"
    get:
      operationId: listSubscribers
      summary: The subscribers that the API has made, in the order of their last changes
      parameters:
        - {name: after, in: query, description: "The last page's `next`", schema: {type: integer, minimum: 0, maximum: 9007199254740991}}
      responses:
        "200":
          description: Up to 1,000 subscribers. A page can be empty and still have a next one
          content:
            application/json:
              schema:
                type: object
                required: [subscribers, next]
                properties:
                  subscribers: {type: array, items: {$ref: "#/components/schemas/Subscription"}}
                  next: {type: [integer, "null"]}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/devices/{device}/subscribers/{address}:
    parameters:
      - $ref: "#/components/parameters/device"
      - $ref: "#/components/parameters/address"
    get:
      operationId: getSubscriber
      summary: The state and the drops of the subscriber who has this address, from any source
      responses:
        "200":
          description: The subscriber
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Subscriber"}
        default: {$ref: "#/components/responses/Refusal"}
    put:
      operationId: putSubscriber
      summary: Adds a subscriber, or replaces its terms
      description: |
        The address is the B4's, or else the first of the prefix. Rows that stay as they are keep their
        flows, also with another profile. A subscriber from the table's file or from RADIUS is a `conflict`.
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Terms"}
      responses:
        "200": {$ref: "#/components/responses/Subscription"}
        "201": {$ref: "#/components/responses/Subscription"}
        default: {$ref: "#/components/responses/Refusal"}
    delete:
      operationId: deleteSubscriber
      summary: Removes a subscriber that the API has made
      description: A subscriber inside a wider allowed prefix can still use the pool afterwards.
      responses:
        "204": {description: The subscriber is removed}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/devices/{device}/subscribers/{address}/reservations:
    parameters:
      - $ref: "#/components/parameters/device"
      - $ref: "#/components/parameters/address"
    get:
      operationId: listReservations
      summary: The subscriber's reservations
      responses:
        "200":
          description: The reservations
          content:
            application/json:
              schema: {type: array, items: {$ref: "#/components/schemas/Reservation"}}
        default: {$ref: "#/components/responses/Refusal"}
    post:
      operationId: addReservation
      summary: Reserves one of the subscriber's ports, in place of any flow that has it
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [protocol]
              properties:
                protocol: {$ref: "#/components/schemas/Transport"}
                ipv4: {type: [string, "null"], format: ipv4, description: Needed only to choose among several addresses}
                port: {type: [integer, "null"], minimum: 1, maximum: 65535, description: "Without one, a free port is picked"}
                inside_ipv4: {type: [string, "null"], format: ipv4, description: "Without one, packets pass untranslated"}
                inside_port: {type: [integer, "null"], minimum: 1, maximum: 65535, description: By default the public port}
              examples:
                - {protocol: tcp, inside_ipv4: 192.168.1.10, inside_port: 443}
      responses:
        "201":
          description: The new reservation
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Reservation"}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/devices/{device}/subscribers/{address}/reservations/{protocol}/{ipv4}/{port}:
    parameters:
      - $ref: "#/components/parameters/device"
      - $ref: "#/components/parameters/address"
      - {name: protocol, in: path, required: true, schema: {$ref: "#/components/schemas/Transport"}}
      - {name: ipv4, in: path, required: true, schema: {type: string, format: ipv4}}
      - {name: port, in: path, required: true, schema: {$ref: "#/components/schemas/Port"}}
    delete:
      operationId: deleteReservation
      summary: Removes a reservation
      responses:
        "204": {description: The reservation is removed}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/who:
    get:
      operationId: who
      summary: Who holds a port, or held it. The answer is that of `sdaftr -j who`
      parameters:
        - {name: ipv4, in: query, required: true, schema: {type: string, format: ipv4}, example: 192.0.2.1}
        - {name: port, in: query, required: true, schema: {$ref: "#/components/schemas/Port"}, example: 2500}
        - name: at
          in: query
          description: A time with its zone, such as 2026-03-01T12:00:00Z. Any shared history answers
          schema: {type: string, minLength: 1}
      responses:
        "200":
          description: The holders and the gaps. Empty if nobody had the port
          content:
            application/json:
              schema: {type: array, items: {$ref: "#/components/schemas/Statement"}}
        default: {$ref: "#/components/responses/Refusal"}

components:
  securitySchemes:
    token: {type: http, scheme: bearer}

  parameters:
    device: {name: device, in: path, required: true, schema: {type: string, minLength: 1}, example: sd0}
    address:
      name: address
      in: path
      required: true
      description: Any IPv6 address of the subscriber, without a length
      schema: {type: string, format: ipv6}
      example: "2001:db8:7::"

  responses:
    Subscription:
      description: The subscriber as it is stored. The status is 201 for a new one
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Subscription"}
    Refusal:
      description: |
        Nothing has changed. `message` says why, and `error` is one of these:

        | Status | `error` | Meaning |
        |---|---|---|
        | 400 | `malformed` | The path, a parameter or the body cannot be read |
        | 401 | `unauthorized` | The token is missing or unknown |
        | 403 | `forbidden` | The token's role does not allow this |
        | 404 | `not-found` | There is no such path or device |
        | 404 | `no-subscriber` | No subscriber has the address |
        | 404 | `no-reservation` | The subscriber has no such reservation |
        | 405 | `wrong-method` | The path does not take the method |
        | 408 | `too-slow` | The body has taken over 5 seconds |
        | 409 | `conflict` | The prefix or a port is another subscriber's, or comes from another source |
        | 409 | `blocked` | The subscriber is shut out |
        | 409 | `stateless` | The row is strict, so the subscriber's own router forwards ports |
        | 409 | `no-ports` | A subscriber of the pool has no block now |
        | 409 | `foreign-port` | The port is not the subscriber's |
        | 409 | `port-taken` | The port has a reservation |
        | 409 | `host-taken` | Another reservation leads to that host and port |
        | 409 | `quota` | The subscriber has its `max-reservations` |
        | 409 | `not-yours` | The reservation is the configuration's, or for a portal the operator's |
        | 413 | `too-large` | The body has over 16 KiB |
        | 422 | `invalid` | A value cannot be used, such as an unknown profile |
        | 422 | `bad-host` | The inside host is missing, or outside `inside-ranges` |
        | 429 | `too-fast` | A portal asks about one subscriber over 10 times a second |
        | 429 | `too-many-changes` | A portal has made 200 changes of the subscriber within a day |
        | 503 | `busy` | A configuration is being applied. Try again |
        | 503 | `unavailable` | The device or a history cannot be reached |
      content:
        application/json:
          schema:
            type: object
            required: [error, message]
            properties:
              error: {type: string}
              message: {type: string}

  schemas:
    Port: {type: integer, minimum: 0, maximum: 65535}
    Transport: {type: string, enum: [tcp, udp]}
    Traffic:
      type: object
      required: [packets, bytes]
      properties:
        packets: {type: integer}
        bytes: {type: integer}
    Profile:
      type: object
      required: [name, max_mappings, max_blocks, max_reservations, rate_up, rate_down, dscp]
      properties:
        name: {type: string}
        max_mappings: {type: [integer, "null"]}
        max_blocks: {type: [integer, "null"]}
        max_reservations: {type: [integer, "null"]}
        rate_up: {type: [integer, "null"], description: Bits a second}
        rate_down: {type: [integer, "null"], description: Bits a second}
        dscp: {type: [integer, "null"]}
    Terms:
      type: object
      additionalProperties: false
      required: [prefix_length]
      properties:
        prefix_length:
          type: integer
          minimum: 1
          maximum: 128
          description: Without rows, this must be the device's `subscriber-mask`
        rows:
          type: array
          maxItems: 64
          description: Without rows, the subscriber uses the pool
          items:
            type: object
            additionalProperties: false
            required: [ipv4, ports]
            properties:
              ipv4: {type: string, format: ipv4}
              ports: {type: string, description: "As in a table: 1024-2047, all, psid=52/8/6 or mask=0x4aa0/0x4220"}
        mode: {enum: [strict, compat, null], description: By default the device's}
        id: {type: [string, "null"], maxLength: 64, description: "The operator's label, of at most 64 bytes"}
        profile: {type: [string, "null"], pattern: "^[A-Za-z0-9][A-Za-z0-9._-]{0,31}$"}
      examples:
        - {prefix_length: 56, rows: [{ipv4: 192.0.2.1, ports: 7168-8191}], id: cust-1017}
    Subscription:
      type: object
      required: [address, terms]
      properties:
        address: {type: string, format: ipv6}
        terms: {$ref: "#/components/schemas/Terms"}
        changed: {type: string, format: date-time, description: Only in a list}
        token: {type: string, description: "Only in a list: the name of the token that made the last change"}
    Reservation:
      type: object
      required: [protocol, ipv4, port, inside_ipv4, inside_port, origin]
      properties:
        protocol: {$ref: "#/components/schemas/Transport"}
        ipv4: {type: string, format: ipv4}
        port: {$ref: "#/components/schemas/Port"}
        inside_ipv4: {type: [string, "null"]}
        inside_port: {type: [integer, "null"]}
        origin: {type: string, enum: [command, configuration, api, portal]}
    Subscriber:
      type: object
      description: A portal does not get the members from `source` on
      required: [ipv6, blocked, profile, quotas, ports, usage, reservations, inside_ranges]
      properties:
        ipv6: {type: string, description: The subscriber's prefix}
        blocked: {type: boolean}
        profile:
          anyOf: [{$ref: "#/components/schemas/Profile"}, {type: "null"}]
        quotas:
          type: object
          description: Those of the profile, or else of the device
          required: [mappings, blocks, reservations]
          properties:
            mappings: {type: integer}
            blocks: {type: integer}
            reservations: {type: integer}
        ports:
          type: array
          items:
            type: object
            required: [kind, ipv4, ports, count, ranges, translates, stateful, retired, mappings, upstream, downstream]
            properties:
              kind: {type: string, enum: [row, block]}
              ipv4: {type: string, format: ipv4}
              ports: {type: string}
              count: {type: integer, description: The number of ports}
              ranges:
                type: array
                description: The first and the last port of each range, for up to 256 ranges
                items: {type: array, minItems: 2, maxItems: 2, items: {$ref: "#/components/schemas/Port"}}
              translates: {type: boolean, description: "Whether the AFTR may translate into these ports, which reservations need"}
              stateful: {type: boolean, description: Whether the AFTR translates into them now}
              retired: {type: boolean, description: "Whether this is a block that gets no new mappings, and is on its way back to the pool"}
              mappings: {type: integer}
              upstream: {$ref: "#/components/schemas/Traffic"}
              downstream: {$ref: "#/components/schemas/Traffic"}
        usage:
          type: array
          description: Each protocol that has mappings
          items:
            type: object
            required: [protocol, mappings, limit]
            properties:
              protocol: {type: string}
              mappings: {type: integer}
              limit: {type: integer}
        reservations: {type: array, items: {$ref: "#/components/schemas/Reservation"}}
        inside_ranges: {type: array, items: {type: string}, description: The networks to whose hosts a port can be forwarded}
        source: {type: string, enum: [api, table, radius, pool]}
        id: {type: [string, "null"]}
        softwires: {type: array, items: {type: string}, description: "The B4's addresses, the latest first"}
        recent_drops: {type: object, additionalProperties: {type: integer}, description: Packets by reason}
        last_refused: {type: [object, "null"], description: The last source that the subscriber was refused}
    Statement:
      type: object
      required: [kind, from, until]
      properties:
        kind: {type: string, enum: [row, block, gap]}
        device: {type: string}
        ipv6: {type: string}
        ipv4: {type: string}
        ports: {type: string}
        id: {type: [string, "null"]}
        b4: {type: [string, "null"]}
        account: {type: string}
        nodes: {type: array, items: {type: string}}
        disputed: {type: boolean}
        cause: {type: string, description: Why there is a gap}
        from: {type: [string, "null"]}
        until: {type: [string, "null"]}
