# What is new in the generic netlink family.
enums:
  reason: {wrong-underlay: 44, ipsec-policy: 45}
  obstacle: {ipsec: 1, rps: 2, upper-device: 3}

attributes:
  sdaftr: {fast-path-obstacle: 32 u32 obstacle multi}
  settings: {fast-access: 33 nest interface-list, fast-internet: 34 nest interface-list,
    underlay: 35 string max-len 15}
  interface-list: {name: 1 string max-len 15 multi}
  outcome: {fast-path: 10 u8}
  traffic: {fast-packets: 4 uint}

commands:
  device-get: {do-reply: {fast-path-obstacle}, dump-reply: {fast-path-obstacle}}
