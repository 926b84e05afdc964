// SPDX-License-Identifier: GPL-2.0 OR MIT
/* Counts the benchmark's packets as they are sent, and checks the contents of a sample. */

#include <linux/etherdevice.h>
#include <net/ip.h>
#include <net/ipv6.h>

#include "traffic.h"

/* A prime, so that the samples come from every place in a poll and have every length. */
#define SAMPLE_INTERVAL	61

static bool is_tunnel_right(const struct testnic_generate *request, const struct testnic_flow *flow,
			    const struct sk_buff *skb)
{
	struct in6_addr b4 = traffic_b4(request, flow);
	struct ipv6hdr outer;

	return !skb_copy_bits(skb, ETH_HLEN, &outer, sizeof(outer)) && outer.version == 6 &&
	       outer.nexthdr == IPPROTO_IPIP &&
	       ntohs(outer.payload_len) == skb->len - ETH_HLEN - sizeof(outer) &&
	       ipv6_addr_equal(&outer.saddr, &request->aftr) && ipv6_addr_equal(&outer.daddr, &b4);
}

static bool are_ends_right(const struct testnic_generate *request, const struct testnic_flow *flow,
			   const struct traffic_headers *headers)
{
	bool is_up = request->flags & TESTNIC_UPSTREAM;
	const struct udphdr *ports = &headers->udp;
	const struct iphdr *ip = &headers->ip;

	return (is_up ? ip->daddr : ip->saddr) == flow->server &&
	       (is_up ? ports->dest : ports->source) == htons(TRAFFIC_SERVER_PORT) &&
	       (is_up ? ip->saddr : ip->daddr) == traffic_subscriber(request, flow, !is_up) &&
	       (is_up ? ports->source : ports->dest) == traffic_port(request, flow, !is_up);
}

/* @start is the offset of the transport header in @skb. */
static bool is_checksum_right(const struct sk_buff *skb, const struct traffic_headers *headers,
			      unsigned int start)
{
	const struct iphdr *ip = &headers->ip;
	unsigned int length = skb->len - start;
	__wsum sum;

	if (skb->ip_summed != CHECKSUM_PARTIAL)
		sum = skb_checksum(skb, start, length, 0);
	else if (skb_checksum_start_offset(skb) == start)
		/* GRO leaves the checksum to the card, with the pseudo-header's sum in it. */
		sum = ~csum_unfold(headers->tcp.check);
	else
		return false;
	return !csum_tcpudp_magic(ip->saddr, ip->daddr, length, ip->protocol, sum);
}

static unsigned int flow_index(const struct testnic_generate *request,
			       const struct traffic_headers *headers)
{
	return ntohl(request->train ? headers->tcp.ack_seq : headers->udp_index);
}

/* Notes the source that a NAT has given an upstream packet. */
static void learn(struct traffic *traffic, const struct sk_buff *skb)
{
	const struct traffic_headers *headers;
	struct traffic_headers buffer;
	unsigned int index;

	headers = skb_header_pointer(skb, ETH_HLEN, sizeof(buffer), &buffer);
	if (!headers)
		return;
	index = flow_index(traffic->request, headers);
	if (index < traffic->request->flow_count) {
		traffic->flows[index].address = headers->ip.saddr;
		traffic->flows[index].port = headers->udp.source;
	}
}

static bool is_right(const struct traffic *traffic, const struct sk_buff *skb,
		     unsigned int segments)
{
	const struct testnic_generate *request = traffic->request;
	bool is_tunnelled =
		(request->flags & (TESTNIC_UPSTREAM | TESTNIC_TUNNELLED)) == TESTNIC_TUNNELLED;
	unsigned int start = ETH_HLEN + (is_tunnelled ? sizeof(struct ipv6hdr) : 0);
	const struct testnic_flow *flow;
	struct traffic_headers headers;
	const struct iphdr *ip = &headers.ip;
	unsigned int index, payload;

	if (skb_eth_hdr(skb)->h_proto != htons(is_tunnelled ? ETH_P_IPV6 : ETH_P_IP) ||
	    skb_copy_bits(skb, start, &headers, sizeof(headers)))
		return false;
	index = flow_index(request, &headers);
	if (index >= request->flow_count)
		return false;
	flow = &traffic->flows[index];

	payload = request->lengths[index % request->length_count] - sizeof(headers);
	if (skb->len - start != sizeof(headers) + segments * payload ||
	    (skb_is_gso(skb) && skb_shinfo(skb)->gso_size != payload))
		return false;
	if (ip->version != 4 || ip->ihl != sizeof(*ip) / 4 || ip_fast_csum(ip, sizeof(*ip) / 4) ||
	    ntohs(ip->tot_len) != skb->len - start || ip->ttl != TRAFFIC_TTL - 1)
		return false;
	return are_ends_right(request, flow, &headers) &&
	       is_checksum_right(skb, &headers, start + sizeof(*ip)) &&
	       (!is_tunnelled || is_tunnel_right(request, flow, skb));
}

void testnic_check(struct testnic_job *job, const struct sk_buff *skb)
{
	unsigned int segments = skb_is_gso(skb) ? skb_shinfo(skb)->gso_segs : 1;
	struct traffic *traffic = container_of(job, struct traffic, job);
	struct testnic_generate *request = traffic->request;

	/* The router sends MLD reports of its own. */
	if (unlikely(is_multicast_ether_addr(skb->data)))
		return;

	WRITE_ONCE(request->packets, request->packets + segments);
	request->buffers++;
	if (unlikely(request->flags & TESTNIC_LEARN))
		learn(traffic, skb);
	if (likely(traffic->until_sample--))
		return;
	traffic->until_sample = SAMPLE_INTERVAL - 1;
	request->samples++;
	request->wrong += !is_right(traffic, skb, segments);
}
