/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * The ioctls of /dev/testnic, which ../lib/nic.py mirrors. Each request starts with the name of a
 * device in the namespace in which the file was opened.
 */
#ifndef TESTNIC_REQUESTS_H
#define TESTNIC_REQUESTS_H

#include <linux/if.h>
#include <linux/in6.h>
#include <linux/ioctl.h>
#include <linux/sizes.h>
#include <linux/types.h>

#define TESTNIC_MAX_FRAMES_SIZE	SZ_16M
#define TESTNIC_MAX_HEADROOM	256
#define TESTNIC_MAX_FLOWS	SZ_1M
#define TESTNIC_MAX_LENGTHS	16
#define TESTNIC_MAX_TRAIN	64

/**
 * struct testnic_frame - an Ethernet frame, and the buffer in which the stack gets it
 * @length: the number of bytes in @data, which is padded to a multiple of four
 * @linear: the most bytes in the linear part. With 0, the frame goes to napi_gro_frags(), even
 *	if the others go in one list
 * @fragment_size: the most bytes in each of the page-pool fragments that hold the rest
 * @headroom: the free bytes before the linear part, unless @linear is 0
 * @checksum: CHECKSUM_NONE, CHECKSUM_UNNECESSARY, or CHECKSUM_COMPLETE with the true sum
 * @is_head_pooled: whether the linear part lies in a page of the pool too
 * @reserved: padding
 * @data: the frame
 */
struct testnic_frame {
	__u16 length;
	__u16 linear;
	__u16 fragment_size;
	__u16 headroom;
	__u8 checksum;
	__u8 is_head_pooled;
	__u16 reserved;
	__u8 data[];
};

/**
 * struct testnic_deliver - frames that all arrive before one interrupt
 * @device: the device's name
 * @frames: the address of a series of &struct testnic_frame
 * @size: the number of bytes in that series
 * @is_one_list: whether each poll hands the stack one list, without GRO, whose lists are short
 * @reserved: padding
 */
struct testnic_deliver {
	char device[IFNAMSIZ];
	__u64 frames;
	__u32 size;
	__u8 is_one_list;
	__u8 reserved[3];
};

/**
 * struct testnic_collect - takes the oldest frame that the device has sent, or fails with EAGAIN
 * @device: the device's name
 * @buffer: the address for the frame
 * @length: the size of the buffer, and on return the length of the frame
 * @segments: on return, how many frames the device cut from the same buffer
 */
struct testnic_collect {
	char device[IFNAMSIZ];
	__u64 buffer;
	__u32 length;
	__u32 segments;
};

/**
 * struct testnic_flow - the ends of a generated packet
 * @b4: the second 32 bits of the B4's address
 * @address: the subscriber's public address
 * @server: the address on the Internet, whose port is 443
 * @port: the subscriber's public port
 * @inside_port: the port of the subscriber's host, behind a NAT
 */
struct testnic_flow {
	__be32 b4;
	__be32 address;
	__be32 server;
	__be16 port;
	__be16 inside_port;
};

/* The packets come from subscribers. */
#define TESTNIC_UPSTREAM	0x1
/* On the subscribers' side, the packets are inside IPv6. */
#define TESTNIC_TUNNELLED	0x2
/* All flows have the B4 of the request, and not their own. */
#define TESTNIC_ONE_B4		0x4
/* The frames are for another host, so IP drops them at once and nothing is sent. */
#define TESTNIC_OTHER_HOST	0x8
/* On the subscribers' side, each B4 has a host in 10.64.0.0/10, with the flow's inside port. */
#define TESTNIC_NAT		0x10
/* The public address and port with which each packet leaves are written into its flow. */
#define TESTNIC_LEARN		0x20

/**
 * struct testnic_generate - traffic that the device receives, and expects to be given to send
 * @device: the device's name
 * @aftr: the AFTR's address
 * @b4: the B4s' address, of which each flow replaces a part
 * @flows: the address of an array of &struct testnic_flow
 * @flow_count: the length of that array
 * @flags: TESTNIC_UPSTREAM and the like
 * @tcp_flags: the flags of the TCP segments
 * @train: the TCP segments that each flow sends in a row. With 0, each sends one UDP datagram
 * @length_count: how many of @lengths are used
 * @lengths: the lengths of the IPv4 packets, which the flows take in turn
 * @nanoseconds: on return, the time from the first interrupt until the last packet was sent
 * @packets: on return, the packets that were sent, with each segment of an aggregate
 * @buffers: on return, the buffers that held those packets
 * @samples: on return, the buffers whose contents were checked
 * @wrong: on return, the samples that were wrong
 */
struct testnic_generate {
	char device[IFNAMSIZ];
	struct in6_addr aftr;
	struct in6_addr b4;
	__u64 flows;
	__u32 flow_count;
	__u32 flags;
	__u32 tcp_flags;
	__u16 train;
	__u16 length_count;
	__u16 lengths[TESTNIC_MAX_LENGTHS];
	__u64 nanoseconds;
	__u32 packets;
	__u32 buffers;
	__u32 samples;
	__u32 wrong;
};

#define TESTNIC_DELIVER		_IOWR('n', 0xe0, struct testnic_deliver)
#define TESTNIC_COLLECT		_IOWR('n', 0xe1, struct testnic_collect)
#define TESTNIC_GENERATE	_IOWR('n', 0xe2, struct testnic_generate)

#endif
