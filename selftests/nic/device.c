// SPDX-License-Identifier: GPL-2.0 OR MIT
/* The link kind: interrupts, polls and transmission. */

#include <linux/etherdevice.h>
#include <linux/ethtool.h>
#include <linux/sched/signal.h>
#include <net/page_pool/helpers.h>

#include "testnic.h"

#define RING_SIZE	1024
#define MAX_MTU		9216
#define OFFLOADS	(NETIF_F_SG | NETIF_F_HW_CSUM | NETIF_F_ALL_TSO | NETIF_F_GSO_UDP_L4 | \
			 NETIF_F_GSO_IPXIP6)

int testnic_begin_job(struct testnic *nic, struct testnic_job *job)
{
	if (mutex_lock_interruptible(&nic->job_lock))
		return -EINTR;
	rcu_assign_pointer(nic->job, job);
	return 0;
}

void testnic_end_job(struct testnic *nic)
{
	RCU_INIT_POINTER(nic->job, NULL);
	synchronize_rcu_expedited();
	mutex_unlock(&nic->job_lock);
}

/* Runs a poll on this CPU, unless another CPU is polling. An error means that the job must end. */
int testnic_interrupt(struct testnic *nic)
{
	if (!netif_running(nic->napi.dev))
		return -ENETDOWN;
	if (signal_pending(current))
		return -EINTR;

	local_bh_disable();
	napi_schedule(&nic->napi);
	local_bh_enable();
	cond_resched();
	return 0;
}

/* Lets the job's next packets reach the card at once, and returns when polls have taken them. */
int testnic_arrive(struct testnic *nic, struct testnic_job *job, unsigned int count)
{
	int err;

	WRITE_ONCE(job->arrived, job->arrived + count);
	do {
		err = testnic_interrupt(nic);
	} while (!err && READ_ONCE(job->received) != job->arrived);
	return err;
}

static void free_sent(struct testnic *nic, int budget)
{
	struct netdev_queue *queue = netdev_get_tx_queue(nic->napi.dev, 0);
	struct sk_buff_head sent;
	struct sk_buff *skb;

	__skb_queue_head_init(&sent);
	__netif_tx_lock_bh(queue);
	skb_queue_splice_init(&nic->sent, &sent);
	__netif_tx_unlock_bh(queue);

	while ((skb = __skb_dequeue(&sent)))
		napi_consume_skb(skb, budget);
}

static int testnic_poll(struct napi_struct *napi, int budget)
{
	struct testnic *nic = container_of(napi, struct testnic, napi);
	struct testnic_job *job = rcu_dereference_bh(nic->job);
	unsigned int count = 0;

	free_sent(nic, budget);
	if (job) {
		count = min_t(unsigned int, budget, READ_ONCE(job->arrived) - job->received);
		job->receive(job, nic, count);
		napi->dev->stats.rx_packets += count;
		WRITE_ONCE(job->received, job->received + count);
	}
	if (count < budget)
		napi_complete_done(napi, count);
	return count;
}

static netdev_tx_t testnic_start_xmit(struct sk_buff *skb, struct net_device *dev)
{
	struct testnic *nic = netdev_priv(dev);
	struct testnic_job *job = rcu_dereference_bh(nic->job);

	if (unlikely(skb_queue_len(&nic->sent) == RING_SIZE)) {
		dev->stats.tx_dropped++;
		dev_kfree_skb_any(skb);
		return NETDEV_TX_OK;
	}

	dev->stats.tx_packets++;
	if (job && job->transmit)
		job->transmit(job, skb);
	else
		testnic_capture_add(nic, skb);

	__skb_queue_tail(&nic->sent, skb);
	/* A card raises one interrupt for all that it has sent since the last poll. */
	if (skb_queue_len(&nic->sent) == 1)
		napi_schedule(&nic->napi);
	return NETDEV_TX_OK;
}

static int testnic_open(struct net_device *dev)
{
	struct testnic *nic = netdev_priv(dev);
	struct page_pool_params params = {
		.pool_size = RING_SIZE,
		.nid = NUMA_NO_NODE,
		.napi = &nic->napi,
	};
	struct page_pool *pool = page_pool_create(&params);

	if (IS_ERR(pool))
		return PTR_ERR(pool);
	nic->pool = pool;
	napi_enable(&nic->napi);
	netif_start_queue(dev);
	return 0;
}

static int testnic_stop(struct net_device *dev)
{
	struct testnic *nic = netdev_priv(dev);

	netif_tx_disable(dev);
	napi_disable(&nic->napi);
	free_sent(nic, 0);
	page_pool_destroy(nic->pool);
	testnic_capture_purge(&nic->capture);
	return 0;
}

static int testnic_init(struct net_device *dev)
{
	struct testnic *nic = netdev_priv(dev);

	mutex_init(&nic->job_lock);
	__skb_queue_head_init(&nic->sent);
	testnic_capture_init(&nic->capture);
	/* free_netdev() undoes this, after the last request has let go of the device. */
	netif_napi_add(dev, &nic->napi, testnic_poll);
	return 0;
}

static int testnic_change_carrier(struct net_device *dev, bool has_carrier)
{
	if (has_carrier)
		netif_carrier_on(dev);
	else
		netif_carrier_off(dev);
	return 0;
}

static const struct net_device_ops testnic_netdev_ops = {
	.ndo_init = testnic_init,
	.ndo_open = testnic_open,
	.ndo_stop = testnic_stop,
	.ndo_start_xmit = testnic_start_xmit,
	.ndo_change_carrier = testnic_change_carrier,
	.ndo_set_mac_address = eth_mac_addr,
	.ndo_validate_addr = eth_validate_addr,
};

/* Some modes of bonding take only ports that have a speed. */
static int testnic_get_link_ksettings(struct net_device *dev, struct ethtool_link_ksettings *link)
{
	link->base.speed = SPEED_10000;
	link->base.duplex = DUPLEX_FULL;
	return 0;
}

static const struct ethtool_ops testnic_ethtool_ops = {
	.get_link = ethtool_op_get_link,
	.get_link_ksettings = testnic_get_link_ksettings,
};

static void testnic_setup(struct net_device *dev)
{
	ether_setup(dev);
	eth_hw_addr_random(dev);
	dev->netdev_ops = &testnic_netdev_ops;
	dev->ethtool_ops = &testnic_ethtool_ops;
	dev->needs_free_netdev = true;
	dev->priv_flags |= IFF_NO_QUEUE | IFF_LIVE_ADDR_CHANGE;
	/* Sent buffers wait in a list, so each must be the driver's alone. */
	dev->priv_flags &= ~IFF_TX_SKB_SHARING;
	dev->max_mtu = MAX_MTU;
	dev->features = OFFLOADS | NETIF_F_RXCSUM | NETIF_F_HIGHDMA;
	dev->hw_features = OFFLOADS;
	dev->hw_enc_features = OFFLOADS;
	dev->vlan_features = OFFLOADS;
}

static int testnic_validate(struct nlattr *tb[], struct nlattr *data[],
			    struct netlink_ext_ack *extack)
{
	return tb[IFLA_ADDRESS] && nla_len(tb[IFLA_ADDRESS]) != ETH_ALEN ? -EINVAL : 0;
}

/* The list of sent buffers relies on the lock of the only transmit queue. */
static struct net_device *testnic_alloc(struct nlattr *tb[], const char *name,
					unsigned char name_assign_type, unsigned int tx_queues,
					unsigned int rx_queues)
{
	return alloc_netdev(sizeof(struct testnic), name, name_assign_type, testnic_setup) ?:
	       ERR_PTR(-ENOMEM);
}

struct rtnl_link_ops testnic_link_ops = {
	.kind = KBUILD_MODNAME,
	.alloc = testnic_alloc,
	.setup = testnic_setup,
	.validate = testnic_validate,
};
