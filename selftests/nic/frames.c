// SPDX-License-Identifier: GPL-2.0 OR MIT
/* Receives a test's exact frames, in buffers of the layout that the test chooses. */

#include <linux/etherdevice.h>
#include <linux/interrupt.h>
#include <linux/sched/signal.h>
#include <linux/string.h>
#include <net/page_pool/helpers.h>

#include "testnic.h"

struct frames {
	struct testnic_job job;
	const struct testnic_frame *next;
	bool is_one_list;
	int err;
};

static size_t size_of(const struct testnic_frame *frame)
{
	return sizeof(*frame) + ALIGN(frame->length, 4);
}

static unsigned int linear_length(const struct testnic_frame *frame)
{
	return min(frame->linear, frame->length);
}

static bool is_valid(const struct testnic_frame *frame)
{
	unsigned int linear = linear_length(frame);

	if (frame->length < ETH_HLEN || (linear && linear < ETH_HLEN))
		return false;
	if (frame->headroom > TESTNIC_MAX_HEADROOM || frame->checksum > CHECKSUM_COMPLETE)
		return false;
	if (frame->is_head_pooled && frame->headroom + linear > SKB_WITH_OVERHEAD(PAGE_SIZE))
		return false;
	return frame->fragment_size >= ETH_HLEN && frame->fragment_size <= PAGE_SIZE &&
	       frame->length - linear <= frame->fragment_size * MAX_SKB_FRAGS;
}

static int count_frames(const void *series, size_t size)
{
	int count = 0;

	for (size_t at = 0; at < size; at += size_of(series + at), count++) {
		if (size - at < sizeof(struct testnic_frame) || size - at < size_of(series + at) ||
		    !is_valid(series + at))
			return -EINVAL;
	}
	return count;
}

static struct sk_buff *alloc_pooled_head(struct testnic *nic)
{
	struct page *page = page_pool_dev_alloc_pages(nic->pool);
	struct sk_buff *skb;

	if (!page)
		return NULL;
	skb = napi_build_skb(page_address(page), PAGE_SIZE);
	if (skb)
		skb_mark_for_recycle(skb);
	else
		page_pool_recycle_direct(nic->pool, page);
	return skb;
}

static struct sk_buff *make_head(struct testnic *nic, const struct testnic_frame *frame)
{
	unsigned int linear = linear_length(frame);
	struct sk_buff *skb;

	if (!linear)
		return napi_get_frags(&nic->napi);

	if (frame->is_head_pooled)
		skb = alloc_pooled_head(nic);
	else
		skb = alloc_skb(frame->headroom + linear, GFP_ATOMIC | __GFP_NOWARN);
	if (skb) {
		skb_reserve(skb, frame->headroom);
		skb_put_data(skb, frame->data, linear);
	}
	return skb;
}

/* After a failure, the buffer holds the start of the frame, which IP drops as truncated. */
static int add_fragments(struct testnic *nic, struct sk_buff *skb,
			 const struct testnic_frame *frame)
{
	unsigned int room = frame->fragment_size;

	while (skb->len < frame->length) {
		unsigned int size = min(frame->length - skb->len, room);
		unsigned int offset;
		struct page *page = page_pool_dev_alloc_frag(nic->pool, &offset, room);

		if (!page)
			return -ENOMEM;
		memcpy(page_address(page) + offset, frame->data + skb->len, size);
		skb_add_rx_frag(skb, skb_shinfo(skb)->nr_frags, page, offset, size, room);
		skb_mark_for_recycle(skb);
	}
	return 0;
}

/* With a @list, the frame joins that list and does not go to GRO. */
static int receive_frame(struct testnic *nic, const struct testnic_frame *frame,
			 struct list_head *list)
{
	struct sk_buff *skb = make_head(nic, frame);
	int err;

	if (!skb)
		return -ENOMEM;
	err = add_fragments(nic, skb, frame);
	/* An empty buffer is still the NAPI's, for the next napi_get_frags(). */
	if (!skb->len)
		return err;

	skb->ip_summed = frame->checksum;
	if (frame->checksum == CHECKSUM_COMPLETE)
		skb->csum = csum_partial(frame->data + ETH_HLEN, skb->len - ETH_HLEN, 0);

	if (!frame->linear) {
		napi_gro_frags(&nic->napi);
		return err;
	}
	skb->protocol = eth_type_trans(skb, nic->napi.dev);
	if (list)
		list_add_tail(&skb->list, list);
	else
		napi_gro_receive(&nic->napi, skb);
	return err;
}

static void receive_frames(struct testnic_job *job, struct testnic *nic, unsigned int count)
{
	struct frames *frames = container_of(job, struct frames, job);
	LIST_HEAD(list);

	while (count--) {
		int err = receive_frame(nic, frames->next, frames->is_one_list ? &list : NULL);

		frames->err = frames->err ?: err;
		frames->next = (const void *)frames->next + size_of(frames->next);
	}
	netif_receive_skb_list(&list);
}

/*
 * The stack hands packets on to other polls, and leaves those to ksoftirqd when it is out of time.
 * Running them here lets a test conclude that a packet which has not been sent will not be.
 */
static int finish_polls(void)
{
	bool is_pending;

	do {
		if (signal_pending(current))
			return -EINTR;
		cond_resched();
		local_bh_disable();
		is_pending = local_softirq_pending() & (BIT(NET_RX_SOFTIRQ) | BIT(NET_TX_SOFTIRQ));
		local_bh_enable();
	} while (is_pending);
	return 0;
}

int testnic_deliver(struct testnic *nic, const struct testnic_deliver *request)
{
	struct frames frames = {
		.job.receive = receive_frames,
		.is_one_list = request->is_one_list,
	};
	void *series;
	int count, err;

	if (request->size > TESTNIC_MAX_FRAMES_SIZE)
		return -E2BIG;
	series = vmemdup_user(u64_to_user_ptr(request->frames), request->size);
	if (IS_ERR(series))
		return PTR_ERR(series);
	frames.next = series;

	count = count_frames(series, request->size);
	err = count < 0 ? count : testnic_begin_job(nic, &frames.job);
	if (!err) {
		err = testnic_arrive(nic, &frames.job, count) ?: finish_polls();
		testnic_end_job(nic);
	}
	kvfree(series);
	return err ?: frames.err;
}
