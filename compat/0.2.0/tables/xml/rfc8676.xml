<binding-table xmlns="urn:ietf:params:xml:ns:yang:ietf-softwire-br">
  <binding-entry>
    <binding-ipv6info>2001:db8::1</binding-ipv6info>
    <binding-ipv4-addr>192.0.2.1</binding-ipv4-addr>
    <port-set><psid-offset>6</psid-offset><psid-len>4</psid-len><psid>1</psid></port-set>
  </binding-entry>
</binding-table>
