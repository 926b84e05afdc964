// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Receives the benchmark's traffic. The cost of making a packet is part of every figure, so the
 * caller lists the flows beforehand.
 */

#include <linux/etherdevice.h>
#include <linux/hash.h>
#include <linux/ipv6.h>
#include <linux/string.h>
#include <linux/uaccess.h>
#include <net/ip.h>
#include <net/tcp.h>

#include "traffic.h"

/* A packet of up to this length is linear. A longer one has only its headers there. */
#define MAX_LINEAR	64
#define HEAD_SIZE	128
#define DRAIN_TIMEOUT	HZ

static_assert(ETH_HLEN + sizeof(struct ipv6hdr) + MAX_LINEAR <= HEAD_SIZE);

static void put_ethernet(struct sk_buff *skb, const struct net_device *dev, u32 flags, u16 protocol)
{
	static const u8 neighbour[ETH_ALEN] __aligned(2) = { 2, 0, 0, 0, 0, 2 };
	struct ethhdr *ethernet = __skb_put(skb, ETH_HLEN);

	ether_addr_copy(ethernet->h_dest, flags & TESTNIC_OTHER_HOST ? neighbour : dev->dev_addr);
	ether_addr_copy(ethernet->h_source, neighbour);
	ethernet->h_proto = htons(protocol);
}

static void put_tunnel(struct sk_buff *skb, const struct testnic_generate *request,
		       const struct testnic_flow *flow, unsigned int length)
{
	struct ipv6hdr *outer = __skb_put(skb, sizeof(*outer));

	*(__be32 *)outer = htonl(6 << 28);
	outer->payload_len = htons(length);
	outer->nexthdr = IPPROTO_IPIP;
	outer->hop_limit = TRAFFIC_TTL;
	outer->saddr = traffic_b4(request, flow);
	outer->daddr = request->aftr;
}

/* The writers of headers get zeroed memory. Both return the length of the headers. */
static unsigned int write_udp(struct traffic_headers *headers, const struct traffic *traffic,
			      unsigned int length)
{
	struct udphdr *udp = &headers->udp;
	u32 sum;

	length -= sizeof(headers->ip);
	headers->ip.protocol = IPPROTO_UDP;
	headers->udp_index = htonl(traffic->next_flow);
	udp->len = htons(length);
	sum = (__force u32)udp->source + (__force u32)udp->dest + (__force u32)udp->len;
	udp->check = csum_tcpudp_magic(headers->ip.saddr, headers->ip.daddr, length, IPPROTO_UDP,
				       csum_add((__force __wsum)sum,
						(__force __wsum)headers->udp_index)) ?:
		     CSUM_MANGLED_0;
	return offsetofend(struct traffic_headers, udp_index);
}

static unsigned int write_tcp(struct traffic_headers *headers, const struct traffic *traffic,
			      unsigned int length)
{
	struct tcphdr *tcp = &headers->tcp;

	headers->ip.protocol = IPPROTO_TCP;
	headers->ip.id = htons(traffic->next_segment);
	tcp->seq = htonl(traffic->next_segment * (length - sizeof(*headers)));
	tcp->ack_seq = htonl(traffic->next_flow);
	tcp->doff = sizeof(*tcp) / 4;
	tcp_flag_byte(tcp) = traffic->request->tcp_flags;
	tcp->window = htons(U16_MAX);
	tcp->check = csum_tcpudp_magic(headers->ip.saddr, headers->ip.daddr,
				       length - sizeof(headers->ip), IPPROTO_TCP,
				       csum_partial(tcp, sizeof(*tcp), 0));
	return sizeof(*headers);
}

static void put_packet(struct sk_buff *skb, const struct traffic *traffic,
		       const struct testnic_flow *flow, unsigned int length)
{
	struct traffic_headers *headers = (void *)skb_tail_pointer(skb);
	const struct testnic_generate *request = traffic->request;
	bool is_up = request->flags & TESTNIC_UPSTREAM;
	__be32 subscriber = traffic_subscriber(request, flow, is_up);
	__be16 port = traffic_port(request, flow, is_up);
	struct iphdr *ip = &headers->ip;
	unsigned int linear;

	memset(skb_tail_pointer(skb), 0, MAX_LINEAR);
	ip->version = 4;
	ip->ihl = sizeof(*ip) / 4;
	ip->tot_len = htons(length);
	ip->frag_off = htons(IP_DF);
	ip->ttl = TRAFFIC_TTL;
	ip->saddr = is_up ? subscriber : flow->server;
	ip->daddr = is_up ? flow->server : subscriber;
	/* TCP has its ports in the same place. */
	headers->udp.source = is_up ? port : htons(TRAFFIC_SERVER_PORT);
	headers->udp.dest = is_up ? htons(TRAFFIC_SERVER_PORT) : port;
	linear = request->train ? write_tcp(headers, traffic, length) :
				  write_udp(headers, traffic, length);
	ip->check = ip_fast_csum(ip, sizeof(*ip) / 4);

	if (length <= MAX_LINEAR) {
		__skb_put(skb, length);
		return;
	}
	__skb_put(skb, linear);
	get_page(traffic->zeros);
	skb_add_rx_frag(skb, 0, traffic->zeros, 0, length - linear, length - linear);
}

static void receive_packet(const struct traffic *traffic, struct napi_struct *napi)
{
	const u32 from_b4 = TESTNIC_UPSTREAM | TESTNIC_TUNNELLED;
	const struct testnic_flow *flow = &traffic->flows[traffic->next_flow];
	const struct testnic_generate *request = traffic->request;
	unsigned int length = request->lengths[traffic->next_length];
	bool is_tunnelled = (request->flags & from_b4) == from_b4;
	struct sk_buff *skb = napi_alloc_skb(napi, HEAD_SIZE);

	/* The caller finds the packet missing. */
	if (unlikely(!skb))
		return;

	put_ethernet(skb, napi->dev, request->flags, is_tunnelled ? ETH_P_IPV6 : ETH_P_IP);
	if (is_tunnelled)
		put_tunnel(skb, request, flow, length);
	put_packet(skb, traffic, flow, length);

	skb->ip_summed = CHECKSUM_UNNECESSARY;
	skb_set_hash(skb, __hash_32(ntohl(flow->b4 ^ flow->server) + ntohs(flow->port ^ flow->inside_port)),
		     PKT_HASH_TYPE_L4);
	skb->protocol = eth_type_trans(skb, napi->dev);
	napi_gro_receive(napi, skb);
}

static void receive_traffic(struct testnic_job *job, struct testnic *nic, unsigned int count)
{
	struct traffic *traffic = container_of(job, struct traffic, job);
	const struct testnic_generate *request = traffic->request;

	while (count--) {
		receive_packet(traffic, &nic->napi);
		if (++traffic->next_segment < request->train)
			continue;
		traffic->next_segment = 0;
		traffic->next_flow++;
		if (++traffic->next_length == request->length_count)
			traffic->next_length = 0;
	}
}

static int run(struct testnic *nic, struct traffic *traffic)
{
	struct testnic_generate *request = traffic->request;
	unsigned int total = request->flow_count * (request->train ?: 1);
	unsigned int expected = request->flags & TESTNIC_OTHER_HOST ? 0 : total;
	struct testnic_job *job = &traffic->job;
	unsigned long deadline;
	u64 start;
	int err;

	err = testnic_begin_job(nic, job);
	if (err)
		return err;

	start = ktime_get_ns();
	while (!err && job->arrived < total)
		err = testnic_arrive(nic, job, min_t(u32, total - job->arrived, NAPI_POLL_WEIGHT));
	/* The last packets may still wait in a queue of the stack. */
	deadline = jiffies + DRAIN_TIMEOUT;
	while (!err && READ_ONCE(request->packets) < expected && time_before(jiffies, deadline))
		err = testnic_interrupt(nic);
	request->nanoseconds = ktime_get_ns() - start;

	testnic_end_job(nic);
	return err;
}

static bool is_valid(const struct testnic_generate *request)
{
	if (request->flow_count > TESTNIC_MAX_FLOWS || request->train > TESTNIC_MAX_TRAIN ||
	    !request->length_count || request->length_count > TESTNIC_MAX_LENGTHS)
		return false;
	for (int i = 0; i < request->length_count; i++) {
		if (request->lengths[i] <= sizeof(struct traffic_headers) ||
		    request->lengths[i] > PAGE_SIZE)
			return false;
	}
	return true;
}

int testnic_generate(struct testnic *nic, struct testnic_generate *request)
{
	struct traffic traffic = {
		.job = { .receive = receive_traffic, .transmit = testnic_check },
		.request = request,
	};
	int err = -ENOMEM;

	if (!is_valid(request))
		return -EINVAL;
	request->packets = 0;
	request->buffers = 0;
	request->samples = 0;
	request->wrong = 0;

	traffic.flows = vmemdup_array_user(u64_to_user_ptr(request->flows), request->flow_count,
					   sizeof(*traffic.flows));
	if (IS_ERR(traffic.flows))
		return PTR_ERR(traffic.flows);
	traffic.zeros = alloc_page(GFP_KERNEL | __GFP_ZERO);
	if (traffic.zeros) {
		err = run(nic, &traffic);
		put_page(traffic.zeros);
	}
	if (!err && request->flags & TESTNIC_LEARN &&
	    copy_to_user(u64_to_user_ptr(request->flows), traffic.flows,
			 array_size(request->flow_count, sizeof(*traffic.flows))))
		err = -EFAULT;
	kvfree(traffic.flows);
	return err;
}
