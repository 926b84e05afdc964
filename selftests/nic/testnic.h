/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * testnic is a network card without hardware, for the selftests and the benchmark. Like a real
 * card's driver, it hands packets to GRO from a NAPI poll, and frees sent buffers in the next poll.
 *
 *   control.c    /dev/testnic, whose ioctls are in requests.h
 *   device.c     the link kind: interrupts, polls and transmission
 *   frames.c     receives a test's exact frames, in buffers of any layout
 *   capture.c    keeps what is sent, as it would be on the wire
 *   generator.c  receives the benchmark's traffic
 *   checker.c    counts and samples that traffic as it is sent
 */
#ifndef TESTNIC_H
#define TESTNIC_H

#include <linux/mutex.h>
#include <linux/netdevice.h>
#include <net/rtnetlink.h>

#include "requests.h"

struct testnic;

/**
 * struct testnic_job - the source of the packets that a device receives during one request
 * @receive: hands the next packets to the stack
 * @transmit: if set, is shown each sent buffer in place of the capture
 * @arrived: the packets that have reached the card. Only the requesting task writes it
 * @received: the packets that polls have taken. Only polls write it
 */
struct testnic_job {
	void (*receive)(struct testnic_job *job, struct testnic *nic, unsigned int count);
	void (*transmit)(struct testnic_job *job, const struct sk_buff *skb);
	unsigned int arrived;
	unsigned int received;
};

struct testnic_capture {
	spinlock_t lock; /* Guards the other members. */
	struct list_head frames;
	unsigned int count;
};

struct testnic {
	struct napi_struct napi;
	struct page_pool *pool;
	struct testnic_job __rcu *job;
	struct mutex job_lock; /* Held while @job is set. */
	struct sk_buff_head sent; /* Guarded by the lock of the transmit queue. */
	struct testnic_capture capture;
};

extern struct rtnl_link_ops testnic_link_ops;

int testnic_begin_job(struct testnic *nic, struct testnic_job *job);
int testnic_interrupt(struct testnic *nic);
int testnic_arrive(struct testnic *nic, struct testnic_job *job, unsigned int count);
void testnic_end_job(struct testnic *nic);

void testnic_capture_init(struct testnic_capture *capture);
void testnic_capture_add(struct testnic *nic, struct sk_buff *skb);
void testnic_capture_purge(struct testnic_capture *capture);

int testnic_deliver(struct testnic *nic, const struct testnic_deliver *request);
int testnic_collect(struct testnic *nic, struct testnic_collect *request);
int testnic_generate(struct testnic *nic, struct testnic_generate *request);

#endif
