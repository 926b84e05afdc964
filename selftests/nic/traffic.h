/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/* What the generator and the checker both know of the benchmark's packets. */
#ifndef TESTNIC_TRAFFIC_H
#define TESTNIC_TRAFFIC_H

#include <linux/ip.h>
#include <linux/tcp.h>
#include <linux/udp.h>

#include "testnic.h"

#define TRAFFIC_SERVER_PORT	443
#define TRAFFIC_TTL		64
#define TRAFFIC_INSIDE_NETWORK	0x0a400000
#define TRAFFIC_INSIDE_HOSTS	0x003fffff

/*
 * The start of an IPv4 packet, whose other bytes are zeros. Each packet carries the index of its
 * flow, by which the checker knows what to expect: TCP has the index in ack_seq.
 */
struct traffic_headers {
	struct iphdr ip;
	union {
		struct tcphdr tcp;
		struct {
			struct udphdr udp;
			__be32 udp_index;
		};
	};
};

struct traffic {
	struct testnic_job job;
	struct testnic_generate *request;
	struct testnic_flow *flows;
	/* The payload of all long packets: a card's DMA costs the CPU nothing either. */
	struct page *zeros;
	unsigned int next_flow, next_segment, next_length;
	unsigned int until_sample;
};

static inline struct in6_addr traffic_b4(const struct testnic_generate *request,
					 const struct testnic_flow *flow)
{
	struct in6_addr b4 = request->b4;

	if (!(request->flags & TESTNIC_ONE_B4))
		b4.s6_addr32[1] = flow->b4;
	return b4;
}

/* The subscriber's address on the access side, or on the side of the Internet. */
static inline __be32 traffic_subscriber(const struct testnic_generate *request,
					const struct testnic_flow *flow, bool is_access)
{
	if (is_access && request->flags & TESTNIC_NAT)
		return htonl(TRAFFIC_INSIDE_NETWORK) | (flow->b4 & htonl(TRAFFIC_INSIDE_HOSTS));
	return flow->address;
}

/* The subscriber's port on the access side, or on the side of the Internet. */
static inline __be16 traffic_port(const struct testnic_generate *request,
				  const struct testnic_flow *flow, bool is_access)
{
	return is_access && request->flags & TESTNIC_NAT ? flow->inside_port : flow->port;
}

void testnic_check(struct testnic_job *job, const struct sk_buff *skb);

#endif
