// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * What Rust cannot reach by itself: macros, inline functions, and the fields
 * that bindgen has no lasting name for. Rust sees these without the prefix.
 */

#include <linux/if_arp.h>
#include <linux/inetdevice.h>
#include <linux/memcontrol.h>
#include <linux/netdevice.h>
#include <linux/netfilter.h>
#include <linux/netfilter_ipv6.h>
#include <linux/prefetch.h>
#include <linux/random.h>
#include <linux/sched/mm.h>
#include <linux/siphash.h>
#include <linux/skbuff.h>
#include <net/addrconf.h>
#include <net/fib_rules.h>
#include <net/genetlink.h>
#include <net/gso.h>
#include <net/ip.h>
#include <net/ip6_route.h>
#include <net/ip_tunnels.h>
#include <net/l3mdev.h>
#include <net/ndisc.h>
#include <net/netdev_rx_queue.h>
#include <net/nexthop.h>
#include <net/route.h>
#include <net/rtnetlink.h>
#include <net/xfrm.h>

#define HELPER(type, name, ...) \
	type sdaftr_##name(__VA_ARGS__); \
	type sdaftr_##name(__VA_ARGS__)

#ifdef __BINDGEN__
#define CONSTANT(type, name, value) const type SDAFTR_CONST_##name = value

/* Where a field is, and in the low byte how long. See inline.rs. */
#define FIELD(type, name) CONSTANT(size_t, FIELD_##type##_##name, offsetof(struct type, name) << 8 | sizeof_field(struct type, name))

FIELD(dst_entry, dev);
FIELD(sk_buff, _skb_refdst);
FIELD(sk_buff, dev);
FIELD(sk_buff, mac_header);
FIELD(sk_buff, mark);
FIELD(sk_buff, network_header);
FIELD(sk_buff, priority);
FIELD(sk_buff, protocol);
FIELD(sk_buff, sk);
FIELD(sk_buff, transport_header);

CONSTANT(size_t, CLONED_OFFSET, CLONED_OFFSET);
CONSTANT(u8, CLONED_MASK, CLONED_MASK);
CONSTANT(u8, NUD_VALID, NUD_VALID);
CONSTANT(unsigned long, LINK_STATE_START, BIT(__LINK_STATE_START));
CONSTANT(size_t, NET_DEVICE_PRIVATE, offsetof(struct net_device, priv));
CONSTANT(size_t, NET_DEVICE_SIZE, sizeof(struct net_device));
CONSTANT(size_t, SK_BUFF_SIZE, sizeof(struct sk_buff));
CONSTANT(size_t, LL_MAX_HEADER, LL_MAX_HEADER);
CONSTANT(u32, HZ, HZ);
CONSTANT(int, NETDEV_TX_OK, NETDEV_TX_OK);
CONSTANT(unsigned int, GSO_MAX_SIZE, GSO_MAX_SIZE);
CONSTANT(unsigned int, SKB_GSO_DODGY, SKB_GSO_DODGY);
CONSTANT(unsigned int, SKB_GSO_FRAGLIST, SKB_GSO_FRAGLIST);
CONSTANT(int, SKB_GSO_IPXIP6, SKB_GSO_IPXIP6);
CONSTANT(unsigned int, SKB_GSO_TCPV4, SKB_GSO_TCPV4);
CONSTANT(unsigned int, SKB_GSO_TCP_ECN, SKB_GSO_TCP_ECN);
CONSTANT(unsigned int, SKB_GSO_TCP_FIXEDID, SKB_GSO_TCP_FIXEDID);
CONSTANT(unsigned int, SKB_GSO_UDP_L4, SKB_GSO_UDP_L4);
CONSTANT(u8, GENL_MCAST_CAP_NET_ADMIN, GENL_MCAST_CAP_NET_ADMIN);
CONSTANT(netdev_features_t, NETIF_F_FRAGLIST, NETIF_F_FRAGLIST);
CONSTANT(netdev_features_t, NETIF_F_GSO_FRAGLIST, NETIF_F_GSO_FRAGLIST);
CONSTANT(netdev_features_t, NETIF_F_GSO_SOFTWARE, NETIF_F_GSO_SOFTWARE);
CONSTANT(netdev_features_t, NETIF_F_HIGHDMA, NETIF_F_HIGHDMA);
CONSTANT(netdev_features_t, NETIF_F_HW_CSUM, NETIF_F_HW_CSUM);
CONSTANT(netdev_features_t, NETIF_F_SG, NETIF_F_SG);
#endif

/* Scheduling, time and RCU */

HELPER(void, cond_resched, void) { cond_resched(); }
HELPER(void, local_bh_disable, void) { local_bh_disable(); }
HELPER(void, local_bh_enable, void) { local_bh_enable(); }
HELPER(u32, jiffies, void) { return jiffies; }
HELPER(u64, ktime_get_coarse_ns, void) { return ktime_get_coarse_ns(); }
HELPER(u64, ktime_get_real_ns, void) { return ktime_get_real_ns(); }
HELPER(void, init_delayed_work, struct delayed_work *work, work_func_t run) { INIT_DELAYED_WORK(work, run); }
HELPER(void, queue_unbound_work, struct delayed_work *work, unsigned long delay) { queue_delayed_work(system_dfl_wq, work, delay); }
HELPER(void, rcu_read_lock, void) { rcu_read_lock(); }
HELPER(void, rcu_read_unlock, void) { rcu_read_unlock(); }
HELPER(void, call_rcu, struct rcu_head *head, rcu_callback_t run) { call_rcu(head, run); }
HELPER(void, rcu_barrier, void) { rcu_barrier(); }
HELPER(unsigned long, start_poll_synchronize_rcu, void) { return start_poll_synchronize_rcu(); }
HELPER(bool, poll_state_synchronize_rcu, unsigned long cookie) { return poll_state_synchronize_rcu(cookie); }
HELPER(void, cond_synchronize_rcu, unsigned long cookie) { cond_synchronize_rcu(cookie); }

/* Memory */

HELPER(void *, kvmalloc_account, size_t size) { return kvmalloc(size, GFP_KERNEL_ACCOUNT | __GFP_NOWARN); }
HELPER(void, kvfree_rcu_mightsleep, void *ptr) { kvfree_rcu_mightsleep(ptr); }
HELPER(u64 __percpu *, alloc_percpu_u64, size_t count) { return __alloc_percpu_gfp(count * sizeof(u64), sizeof(u64), GFP_KERNEL_ACCOUNT | __GFP_NOWARN); }
HELPER(void, free_percpu, u64 __percpu *ptr) { free_percpu(ptr); }
HELPER(void, this_cpu_add, u64 __percpu *ptr, size_t index, u64 value) { this_cpu_add(ptr[index], value); }
HELPER(u64, per_cpu_read, u64 __percpu *ptr, size_t index, unsigned int cpu) { return READ_ONCE(per_cpu_ptr(ptr, cpu)[index]); }
HELPER(unsigned int, raw_smp_processor_id, void) { return raw_smp_processor_id(); }
HELPER(void, prefetch, const void *address) { prefetch(address); }
HELPER(void, init_list_head, struct list_head *head) { INIT_LIST_HEAD(head); }
HELPER(unsigned int, nr_cpu_ids, void) { return nr_cpu_ids; }
HELPER(bool, cpu_possible, unsigned int cpu) { return cpu_possible(cpu); }
HELPER(size_t, available_memory, void) { return si_mem_available() * PAGE_SIZE; }
HELPER(struct mem_cgroup *, get_current_memcg, void) { return get_mem_cgroup_from_mm(current->mm); }
HELPER(void, mem_cgroup_put, struct mem_cgroup *memcg) { mem_cgroup_put(memcg); }
HELPER(struct mem_cgroup *, set_active_memcg, struct mem_cgroup *memcg) { return set_active_memcg(memcg); }
#ifdef CONFIG_MEMCG
HELPER(bool, has_active_memcg, void) { return in_task() ? current->active_memcg : this_cpu_read(int_active_memcg); }
#else
HELPER(bool, has_active_memcg, void) { return false; }
#endif

/* Socket buffers */

HELPER(struct sk_buff *, alloc_skb_atomic, unsigned int size) { return alloc_skb(size, GFP_ATOMIC | __GFP_NOWARN); }
HELPER(void, kfree_skb, struct sk_buff *skb) { kfree_skb(skb); }
HELPER(void, consume_skb, struct sk_buff *skb) { consume_skb(skb); }
HELPER(__sum16, csum_fold, __wsum sum) { return csum_fold(sum); }
HELPER(bool, pskb_may_pull, struct sk_buff *skb, unsigned int len) { return pskb_may_pull(skb, len); }
HELPER(int, pskb_trim_rcsum, struct sk_buff *skb, unsigned int len) { return pskb_trim_rcsum(skb, len); }
HELPER(int, skb_checksum_start_offset, const struct sk_buff *skb) { return skb_checksum_start_offset(skb); }
HELPER(void, skb_checksum_complete_unset, struct sk_buff *skb) { skb_checksum_complete_unset(skb); }
HELPER(void, skb_clear_hash, struct sk_buff *skb) { skb_clear_hash(skb); }
HELPER(void, skb_clear_tstamp, struct sk_buff *skb) { skb_clear_tstamp(skb); }
HELPER(struct sk_buff *, skb_copy_account, const struct sk_buff *skb) { return skb_copy(skb, GFP_NOWAIT | __GFP_ACCOUNT | __GFP_NOWARN); }
HELPER(int, skb_make_headroom, struct sk_buff *skb, unsigned int headroom) { return skb_cow_head(skb, headroom); }
HELPER(void, skb_dst_drop, struct sk_buff *skb) { skb_dst_drop(skb); }
HELPER(void, skb_dst_set, struct sk_buff *skb, struct dst_entry *dst) { skb_dst_set(skb, dst); }
HELPER(void, skb_dst_set_noref, struct sk_buff *skb, struct dst_entry *dst) { skb_dst_set_noref(skb, dst); }
HELPER(struct sk_buff *, skb_gso_segment, struct sk_buff *skb, netdev_features_t features) { return skb_gso_segment(skb, features); }
HELPER(void, skb_list_add_tail, struct sk_buff *skb, struct list_head *head) { list_add_tail(&skb->list, head); }
HELPER(void, skb_list_del_init, struct sk_buff *skb) { skb_list_del_init(skb); }
HELPER(struct sk_buff *, skb_list_first, struct list_head *head) { return list_first_entry_or_null(head, struct sk_buff, list); }
HELPER(void, skb_orphan, struct sk_buff *skb) { skb_orphan(skb); }
HELPER(unsigned int, skb_pagelen, const struct sk_buff *skb) { return skb_pagelen(skb); }
HELPER(void, skb_reserve, struct sk_buff *skb, int len) { skb_reserve(skb, len); }
HELPER(struct rtable *, skb_rtable, const struct sk_buff *skb) { return skb_rtable(skb); }
HELPER(void, skb_set_inner_ipproto, struct sk_buff *skb, u8 protocol) { skb_set_inner_ipproto(skb, protocol); }
HELPER(void, skb_set_nfct, struct sk_buff *skb, unsigned long nfct) { skb_set_nfct(skb, nfct); }
HELPER(bool, skb_sk_is_prefetched, struct sk_buff *skb) { return skb_sk_is_prefetched(skb); }
HELPER(int, skb_tailroom, const struct sk_buff *skb) { return skb_tailroom(skb); }
HELPER(int, skb_unclone, struct sk_buff *skb) { return skb_unclone(skb, GFP_ATOMIC); }
HELPER(void, nf_reset_ct, struct sk_buff *skb) { nf_reset_ct(skb); }

HELPER(u16, skb_csum_offset, const struct sk_buff *skb) { return skb->csum_offset; }
HELPER(void, skb_set_ignore_df, struct sk_buff *skb) { skb->ignore_df = 1; }
HELPER(u8, skb_ip_summed, const struct sk_buff *skb) { return skb->ip_summed; }
HELPER(void, skb_set_checksum_none, struct sk_buff *skb) { skb->ip_summed = CHECKSUM_NONE; }
HELPER(void, skb_clear_offloads, struct sk_buff *skb) { skb->ip_summed = CHECKSUM_NONE, skb->encapsulation = 0; }
HELPER(struct sk_buff **, skb_next_link, struct sk_buff *skb) { return &skb->next; }
HELPER(bool, skb_encapsulation, const struct sk_buff *skb) { return skb->encapsulation; }
#ifdef CONFIG_NET_CLS_ACT
HELPER(void, skb_set_tc_skip_classify, struct sk_buff *skb) { skb->tc_skip_classify = 1; }
#else
HELPER(void, skb_set_tc_skip_classify, struct sk_buff *skb) { }
#endif

#ifdef CONFIG_NET_SWITCHDEV
#define is_forwarded_by_switch(skb) ((skb)->offload_l3_fwd_mark)
#else
#define is_forwarded_by_switch(skb) false
#endif
/* At ingress: a packet goes to IP on this interface, and not to another station, a VLAN, a bond or a bridge. */
#define is_for_host(skb) ((skb)->pkt_type == PACKET_HOST && !skb_vlan_tag_present(skb) && !rcu_access_pointer((skb)->dev->rx_handler))
/* At ingress: somebody else has a reference to a packet, or has made plans for it. */
#define is_spoken_for(skb) (skb_shared(skb) || (skb)->_skb_refdst || skb_sk_is_prefetched(skb) || skb_nfct(skb) || skb_pfmemalloc(skb) || skb_is_redirected(skb) || is_forwarded_by_switch(skb))
HELPER(bool, skb_is_plain_arrival, struct sk_buff *skb) { return is_for_host(skb) && !is_spoken_for(skb); }
HELPER(void, skb_forget_arrival, struct sk_buff *skb) { skb_forward_csum(skb), skb_clear_tstamp(skb), skb_set_queue_mapping(skb, 0); }
HELPER(void, skb_forget_tunnel, struct sk_buff *skb) { skb_forward_csum(skb), skb_clear_hash(skb), skb->encapsulation = 0; }

/* Devices */

HELPER(struct net *, dev_net, const struct net_device *dev) { return dev_net(dev); }
HELPER(int, dev_recursion_level, void) { return dev_recursion_level(); }
HELPER(void, dev_xmit_recursion_inc, void) { dev_xmit_recursion_inc(); }
HELPER(void, dev_xmit_recursion_dec, void) { dev_xmit_recursion_dec(); }
HELPER(bool, net_has_init_user_ns, const struct net *net) { return net->user_ns == &init_user_ns; }
HELPER(struct net_device *, netdev_notifier_info_to_dev, void *info) { return netdev_notifier_info_to_dev(info); }
HELPER(int, notifier_from_errno, int error) { return notifier_from_errno(error); }
HELPER(struct net_device *, netdev_find_from, struct net *net, unsigned long ifindex) { return xa_find(&net->dev_by_index, &ifindex, ULONG_MAX, XA_PRESENT); }
HELPER(struct in_device *, in_dev_get_rtnl, struct net_device *dev) { return __in_dev_get_rtnl(dev); }
HELPER(struct inet6_dev *, in6_dev_get_rtnl, struct net_device *dev) { return __in6_dev_get(dev); }
HELPER(void, in_dev_set_send_redirects, struct in_device *in_dev, int on) { IN_DEV_CONF_SET(in_dev, SEND_REDIRECTS, on); }
HELPER(void, in_dev_set_accept_local, struct in_device *in_dev, int on) { IN_DEV_CONF_SET(in_dev, ACCEPT_LOCAL, on); }
HELPER(void, all_set_send_redirects, struct net *net, int on) { IPV4_DEVCONF_ALL(net, SEND_REDIRECTS) = on; }

HELPER(const char *, netdev_name, const struct net_device *dev) { return dev->name; }
HELPER(bool, netif_has_rx_handler, const struct net_device *dev) { return rcu_access_pointer(dev->rx_handler); }
HELPER(bool, netif_has_l3_domain, const struct net_device *dev) { return netif_is_l3_master(dev) || netif_is_l3_slave(dev); }
HELPER(int, l3mdev_master_ifindex, struct net_device *dev) { return l3mdev_master_ifindex(dev); }
HELPER(u32, l3mdev_fib_table, const struct net_device *dev) { return l3mdev_fib_table(dev); }
HELPER(bool, netif_has_ipv6, const struct net_device *dev) { struct inet6_dev *idev = __in6_dev_get(dev); return idev && !READ_ONCE(idev->cnf.disable_ipv6); }
#ifdef CONFIG_RPS
HELPER(bool, netif_has_rps, const struct net_device *dev) { return rcu_access_pointer(dev->_rx->rps_map); }
#else
HELPER(bool, netif_has_rps, const struct net_device *dev) { return false; }
#endif

HELPER(void, netdev_set_priv_flags, struct net_device *dev, unsigned int flags) { dev->priv_flags = flags; }
HELPER(unsigned int, netif_gso_max_size, const struct net_device *dev) { return READ_ONCE(dev->gso_max_size); }
HELPER(void, netdev_set_lltx, struct net_device *dev) { dev->lltx = true; }
HELPER(void, in6_dev_set_addr_gen_mode, struct inet6_dev *idev, u32 mode) { WRITE_ONCE(idev->cnf.addr_gen_mode, mode); }

#if IS_ENABLED(CONFIG_NF_DEFRAG_IPV4)
HELPER(bool, nf_has_defrag_ipv4, const struct net *net) { return READ_ONCE(net->nf.defrag_ipv4_users); }
#else
HELPER(bool, nf_has_defrag_ipv4, const struct net *net) { return false; }
#endif

/* NAPI */

HELPER(bool, in_napi_poll, void) { return in_softirq() && (this_cpu_read(softnet_data.in_net_rx_action) || this_cpu_read(softnet_data.in_napi_threaded_poll)); }
HELPER(bool, netif_is_threaded, const struct net_device *dev) { return READ_ONCE(dev->threaded); }
HELPER(void, napi_schedule, struct napi_struct *napi) { napi_schedule(napi); }
HELPER(void, napi_set_no_busy_poll, struct napi_struct *napi) { set_bit(NAPI_STATE_NO_BUSY_POLL, &napi->state); }
HELPER(void, netif_napi_add, struct net_device *dev, struct napi_struct *napi, int (*poll)(struct napi_struct *, int)) { netif_napi_add(dev, napi, poll); }
HELPER(void, netif_napi_unlist, struct napi_struct *napi) { __netif_napi_del(napi); }

/* Neighbours */

HELPER(int, neigh_output, struct neighbour *neigh, struct sk_buff *skb, bool skip_cache) { return neigh_output(neigh, skb, skip_cache); }
HELPER(struct neighbour *, ip_neigh_for_gw, struct rtable *rt, struct sk_buff *skb, bool *is_v6gw) { return ip_neigh_for_gw(rt, skb, is_v6gw); }
HELPER(struct neighbour *, rt6_neigh_lookup, const struct dst_entry *dst, struct net_device *dev, const struct in6_addr *daddr) { return __ipv6_neigh_lookup_noref(dev, rt6_nexthop(dst_rt6_info(dst), daddr)); }

/* Routes */

HELPER(bool, ipv6_mod_enabled, void) { return ipv6_mod_enabled(); }
HELPER(struct dst_entry *, dst_check, struct dst_entry *dst, u32 cookie) { return dst_check(dst, cookie); }
HELPER(void, dst_hold, struct dst_entry *dst) { dst_hold(dst); }
HELPER(u32, dst_mtu, const struct dst_entry *dst) { return dst_mtu(dst); }
HELPER(int, net_xmit_eval, int result) { return net_xmit_eval(result); }

/* The IPv4 routing table */

HELPER(int, fib_lookup, struct net *net, struct flowi4 *key, struct fib_result *result) { return fib_lookup(net, key, result, 0); }
HELPER(unsigned int, fib_info_num_path, const struct fib_info *info) { return fib_info_num_path(info); }
HELPER(struct fib_nh_common *, fib_info_nhc, struct fib_info *info, int path) { return fib_info_nhc(info, path); }
HELPER(bool, fib4_has_custom_rules, const struct net *net) { return fib4_has_custom_rules(net); }
HELPER(bool, fib_has_custom_local_routes, const struct net *net) { return net->ipv4.fib_has_custom_local_routes; }
HELPER(bool, netif_accepts_local, const struct net_device *dev) { struct in_device *in_dev = __in_dev_get_rcu(dev); return in_dev && IN_DEV_ACCEPT_LOCAL(in_dev); }
HELPER(bool, netif_has_rp_filter, const struct net_device *dev) { struct in_device *in_dev = __in_dev_get_rcu(dev); return !in_dev || IN_DEV_RPFILTER(in_dev); }
HELPER(int, rt_genid_ipv4, const struct net *net) { return rt_genid_ipv4(net); }
HELPER(bool, ipcb_take_multipath, struct sk_buff *skb) { bool is_set = IPCB(skb)->flags & IPSKB_MULTIPATH; IPCB(skb)->flags = 0; return is_set; }
#ifdef CONFIG_IP_MULTIPLE_TABLES
HELPER(struct fib_rules_ops *, fib4_rules_ops, const struct net *net) { return net->ipv4.rules_ops; }
HELPER(struct fib_table *, fib_main_table, const struct net *net) { return rcu_dereference(net->ipv4.fib_main); }
#else
HELPER(struct fib_table *, fib_main_table, struct net *net) { return fib_get_table(net, RT_TABLE_MAIN); }
HELPER(struct fib_rules_ops *, fib4_rules_ops, const struct net *net) { return NULL; }
#endif
HELPER(u32, ip_dst_mtu_forward, const struct dst_entry *dst) { return ip_dst_mtu_maybe_forward(dst, true); }
HELPER(bool, ip_fwd_updates_priority, const struct net *net) { return READ_ONCE(net->ipv4.sysctl_ip_fwd_update_priority); }
HELPER(int, ip_route_input_noref, struct sk_buff *skb, __be32 daddr, __be32 saddr, u8 tos, struct net_device *dev) { return ip_route_input_noref(skb, daddr, saddr, inet_dsfield_to_dscp(tos), dev); }

/* The IPv6 routing table */

/* The generation counts new routes and rules, but neither deleted routes nor changed next-hop objects. */
HELPER(u32, rt6_changes, const struct net *net) { return rt_genid_ipv6(net) + READ_ONCE(net->ipv6.rt6_stats->fib_discarded_routes) + READ_ONCE(net->nexthop.seq); }
HELPER(int, ip6_rt_mtu_expires, const struct net *net) { return READ_ONCE(net->ipv6.sysctl.ip6_rt_mtu_expires); }
HELPER(struct fib_rule *, fib_rule_next, struct fib_rules_ops *ops, struct fib_rule *rule) { return list_next_or_null_rcu(&ops->rules_list, rule ? &rule->list : &ops->rules_list, struct fib_rule, list); }
HELPER(u32, rt6_get_cookie, const struct dst_entry *dst) { return rt6_get_cookie(dst_rt6_info(dst)); }
HELPER(struct fib6_info *, fib6_node_leaf, const struct fib6_node *node) { return rcu_dereference(node->leaf); }
HELPER(struct fib6_node *, fib6_node_left, const struct fib6_node *node) { return rcu_dereference(node->left); }
HELPER(struct fib6_node *, fib6_node_right, const struct fib6_node *node) { return rcu_dereference(node->right); }
HELPER(bool, fib6_node_has_subtree, const struct fib6_node *node) { return FIB6_SUBTREE(node); }
#ifdef CONFIG_IPV6_MULTIPLE_TABLES
HELPER(struct fib_rules_ops *, fib6_rules_ops, const struct net *net) { return net->ipv6.fib6_rules_ops; }
#else
HELPER(struct fib_rules_ops *, fib6_rules_ops, const struct net *net) { return NULL; }
#endif

/* IPsec */

HELPER(bool, xfrm6_policy_check_in, struct sk_buff *skb) { return xfrm6_policy_check(NULL, XFRM_POLICY_IN, skb); }
HELPER(struct dst_entry *, xfrm_lookup_route, struct net *net, struct dst_entry *dst, const struct flowi *key) { return xfrm_lookup_route(net, dst, key, NULL, 0); }
#ifdef CONFIG_XFRM
#define has_policies(net, dir) (READ_ONCE((net)->xfrm.policy_count[dir]) || (net)->xfrm.policy_default[dir] == XFRM_USERPOLICY_BLOCK)
#else
#define has_policies(net, dir) false
#endif
HELPER(bool, xfrm_has_out_policies, const struct net *net) { return has_policies(net, XFRM_POLICY_OUT); }
HELPER(bool, xfrm_has_policies, const struct net *net) { return has_policies(net, XFRM_POLICY_IN) || has_policies(net, XFRM_POLICY_OUT) || has_policies(net, XFRM_POLICY_FWD); }

/* Generic netlink */

HELPER(const struct genl_info *, genl_info_dump, struct netlink_callback *cb) { return genl_info_dump(cb); }
HELPER(struct net *, genl_info_net, const struct genl_info *info) { return genl_info_net(info); }
HELPER(void, genl_dump_check_consistent, struct netlink_callback *cb, void *header) { genl_dump_check_consistent(cb, header); }
HELPER(int, genl_has_listeners, const struct genl_family *family, struct net *net, unsigned int group) { return genl_has_listeners(family, net, group); }
HELPER(void, genl_set_overrun, const struct genl_family *family, struct net *net, unsigned int group) { genl_set_err(family, net, 0, group, -ENOBUFS); }
HELPER(void, genlmsg_cancel, struct sk_buff *skb, void *header) { genlmsg_cancel(skb, header); }
HELPER(void *, genlmsg_data, const struct genlmsghdr *header) { return genlmsg_data(header); }
HELPER(void, genlmsg_end, struct sk_buff *skb, void *header) { genlmsg_end(skb, header); }
HELPER(int, genlmsg_len, const struct genlmsghdr *header) { return genlmsg_len(header); }
HELPER(struct sk_buff *, genlmsg_new, size_t payload) { return genlmsg_new(payload, GFP_KERNEL); }
HELPER(struct sk_buff *, genlmsg_new_atomic, size_t payload) { return genlmsg_new(payload, GFP_ATOMIC | __GFP_NOWARN); }
HELPER(void, genlmsg_multicast_atomic, const struct genl_family *family, struct net *net, struct sk_buff *skb, unsigned int group, netlink_filter_fn skip, void *data) { genlmsg_multicast_netns_filtered(family, net, skb, 0, group, GFP_ATOMIC, skip, data); }
HELPER(bool, sk_file_ns_capable, const struct sock *sk, const struct net *net, int cap) { return file_ns_capable(sk->sk_socket->file, net->user_ns, cap); }
HELPER(int, genlmsg_reply, struct sk_buff *skb, struct genl_info *info) { return genlmsg_reply(skb, info); }
