<?xml version="1.0"?>
<data xmlns="urn:ietf:params:xml:ns:netconf:base:1.0"><b:binding-table xmlns:b="urn:ietf:params:xml:ns:yang:ietf-softwire-br">
<b:binding-entry operation="merge"><b:binding-ipv6info>2001:db8::/56</b:binding-ipv6info><!-- one -->
<b:binding-ipv4-addr>192.0.2.&#49;</b:binding-ipv4-addr><b:port-set><b:psid>52</b:psid><b:psid-len><![CDATA[8]]></b:psid-len></b:port-set>
</b:binding-entry></b:binding-table></data>
