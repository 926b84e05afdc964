// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Keeps what a device sends, as it would be on the wire. A packet socket would not do: it shows
 * buffers before the card's offloads, and makes clones of those that the device receives.
 */

#include <linux/slab.h>
#include <linux/uaccess.h>
#include <net/checksum.h>
#include <net/gso.h>

#include "testnic.h"

#define MAX_CAPTURED	4096

struct captured {
	struct list_head list;
	unsigned int segments;
	unsigned int length;
	u8 data[];
};

void testnic_capture_init(struct testnic_capture *capture)
{
	spin_lock_init(&capture->lock);
	INIT_LIST_HEAD(&capture->frames);
}

static bool finish_checksum(struct captured *frame, const struct sk_buff *skb)
{
	int start = skb_checksum_start_offset(skb);
	int field = start + skb->csum_offset;
	__sum16 sum;

	if (WARN_ON_ONCE(start < ETH_HLEN || field + sizeof(sum) > frame->length))
		return false;
	sum = csum_fold(csum_partial(frame->data + start, frame->length - start, 0));
	sum = sum ?: CSUM_MANGLED_0;
	memcpy(frame->data + field, &sum, sizeof(sum));
	return true;
}

static bool keep(struct testnic_capture *capture, const struct sk_buff *skb, unsigned int segments)
{
	struct captured *frame;

	/* The lock of the transmit queue keeps other frames from being added meanwhile. */
	if (READ_ONCE(capture->count) >= MAX_CAPTURED)
		return false;
	frame = kmalloc(struct_size(frame, data, skb->len), GFP_ATOMIC | __GFP_NOWARN);
	if (!frame)
		return false;
	frame->segments = segments;
	frame->length = skb->len;
	if (skb_copy_bits(skb, 0, frame->data, skb->len) ||
	    (skb->ip_summed == CHECKSUM_PARTIAL && !finish_checksum(frame, skb))) {
		kfree(frame);
		return false;
	}

	spin_lock(&capture->lock);
	list_add_tail(&frame->list, &capture->frames);
	WRITE_ONCE(capture->count, capture->count + 1);
	spin_unlock(&capture->lock);
	return true;
}

void testnic_capture_add(struct testnic *nic, struct sk_buff *skb)
{
	struct sk_buff *segments = skb_is_gso(skb) ? skb_gso_segment(skb, 0) : NULL;
	struct net_device_stats *stats = &nic->napi.dev->stats;
	struct sk_buff *segment, *next;
	unsigned int count = 0;

	if (IS_ERR_OR_NULL(segments)) {
		stats->tx_dropped += IS_ERR(segments) || !keep(&nic->capture, skb, 1);
		return;
	}
	skb_list_walk_safe(segments, segment, next)
		count++;
	skb_list_walk_safe(segments, segment, next) {
		stats->tx_dropped += !keep(&nic->capture, segment, count);
		skb_mark_not_on_list(segment);
		consume_skb(segment);
	}
}

static struct captured *take(struct testnic_capture *capture)
{
	struct captured *frame;

	spin_lock_bh(&capture->lock);
	frame = list_first_entry_or_null(&capture->frames, struct captured, list);
	if (frame) {
		list_del(&frame->list);
		WRITE_ONCE(capture->count, capture->count - 1);
	}
	spin_unlock_bh(&capture->lock);
	return frame;
}

void testnic_capture_purge(struct testnic_capture *capture)
{
	struct captured *frame;

	while ((frame = take(capture)))
		kfree(frame);
}

int testnic_collect(struct testnic *nic, struct testnic_collect *request)
{
	struct captured *frame = take(&nic->capture);
	int err = 0;

	if (!frame)
		return -EAGAIN;
	if (frame->length > request->length)
		err = -EMSGSIZE;
	else if (copy_to_user(u64_to_user_ptr(request->buffer), frame->data, frame->length))
		err = -EFAULT;
	request->length = frame->length;
	request->segments = frame->segments;
	kfree(frame);
	return err;
}
