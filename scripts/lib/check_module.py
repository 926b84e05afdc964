#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Reads the machine code of sdaftr.ko, for calls to panic code and for its use of the stack.

Usage: check_module.py OBJDUMP MODULE
"""

import functools
import itertools
import re
import subprocess
import sys
from dataclasses import dataclass, field

PREROUTING, INGRESS = r"sys::netfilter::hook", r"sys::ingress::hook"
TRANSMIT, POLL = r"sys::link::operations::start_xmit", r"sys::napi::poll"
COMMAND = r"Callbacks<.*>::(doit|dumpit)"
# A packet that comes back to the device while its lane is being handled starts no further batch.
BATCH = r"Batch<.*>>?::flush"
RECEIVE, GIVE_BACK = ("netif_receive_skb", "netif_receive_skb_list"), ("netif_receive_skb_core",)
# Of 16 KiB. The rest is for the driver, the network stack and the allocator.
MAX_STACK = 6 * 1024
# The kernel's Rust support counts as imported, also where the module carries it.
BUNDLED_CODE = ".text..bundle"
LOADING = r"(init|cleanup)_module"

# All else that the module takes from `core` may panic: the list of what does is open-ended.
HARMLESS = re.compile(r"core::fmt::|core::str::converts::from_utf8$")
# The kernel's 128-bit and floating-point arithmetic are stubs that panic.
PANIC_CODE = re.compile(r"^<?core::|rust_begin_unwind|build_error|^__(rust__)?[a-z]+[sdt][fi][234]$|_BUG$")


@dataclass(eq=False)
class Function:
    name: str
    frame: int = 8
    calls: set[str] = field(default_factory=set)
    mentions: set[str] = field(default_factory=set)
    pointers: set[frozenset[str]] = field(default_factory=set)
    calls_pointer: bool = False


class Module:
    """Functions go by their section and address, since two can have one name."""

    def __init__(self, objdump: str, path: str) -> None:
        def dump(*options: str) -> str:
            return subprocess.check_output([objdump, "--demangle", *options, path], text=True)

        self.functions: dict[str, Function] = {}
        bodies: dict[str, str] = {}
        code = dump("--disassemble", "--reloc", "--no-show-raw-insn")
        for section, text in pairs(re.split(r"Disassembly of section (\S+):", code)):
            if section == BUNDLED_CODE:
                continue
            for head, body in pairs(re.split(r"(?m)^([0-9a-f]{16} <.*>):$", text)):
                key = f"{section}+{int(head[:16], 16):#x}"
                self.functions[key], bodies[key] = Function(head[18:-1]), body
        self.by_name = {function.name: key for key, function in self.functions.items()}

        # The functions that data points to: callbacks, and the methods of `dyn` types.
        self.slots = {
            (section, int(offset, 16)): target
            for section, text in pairs(re.split(r"RELOCATION RECORDS FOR \[(\S+)\]:", dump("--reloc")))
            if section.startswith((".rodata", ".data"))
            for offset, symbol in re.findall(r"(\w+) R_X86_64_64 +(.*)", text)
            if (target := self.resolve(symbol, 0)) in self.functions
        }
        names = sorted({section for section, _ in self.slots})
        contents = dump("--full-contents", *(f"--section={name}" for name in names))
        self.data = {
            section: bytes.fromhex("".join(re.findall(r"(?m)^ [0-9a-f]+ (.{35})", text)))
            for section, text in pairs(re.split(r"Contents of section (\S+):", contents))
        }
        for key, body in bodies.items():
            self.read(key, body)

    def methods(self, symbol: str) -> frozenset[str]:
        """Those of the vtable at this place, which come after a destructor, a size and an alignment."""
        section, _, offset = symbol.partition("+")
        start = int(offset, 16) if offset.startswith("0x") else 0
        # Another constant may happen to lie just before a table of callbacks.
        alignment = int.from_bytes(self.data.get(section, b"")[start + 16 : start + 24], "little")
        if alignment.bit_count() != 1:
            return frozenset()
        slots = (self.slots.get((section, at)) for at in itertools.count(start + 24, 8))
        return frozenset(filter(None, itertools.takewhile(bool, slots)))

    def resolve(self, symbol: str, bias: int) -> str | None:
        """The key of a function, the name of an imported symbol, or None for anything else."""
        name, addend = re.findall(r"^(.*?)([+-]0x[0-9a-f]+)?$", symbol)[0]
        if not name.startswith("."):
            return self.by_name.get(name, name)
        key = f"{name}+{int(addend or '0', 16) + bias:#x}"
        return key if key in self.functions else None

    def read(self, key: str, body: str) -> None:
        function, section = self.functions[key], key.split("+")[0]
        instruction = r"(?m)^ *[0-9a-f]+: *\t(\w+)\t?(.*)(?:\n\s+[0-9a-f]+: +R_X86_64_(\w+)\t(.*))?"
        is_prologue = True
        for operation, operands, relocation, symbol in re.findall(instruction, body):
            is_branch = operation.startswith(("call", "j"))
            target = self.resolve(symbol, 4 * (relocation in ("PC32", "PLT32"))) if symbol else None
            if is_branch and not symbol and operands.startswith("0x"):
                target = self.resolve(f"{section}+{operands.split()[0]}", 0)
            if is_branch and (operands.startswith("*") or "indirect_thunk" in symbol):
                # A jump through a register is mostly a `match`, but may be a tail call.
                function.calls_pointer |= operation.startswith("call") or "(,%" not in operands
            elif target:
                (function.calls if is_branch else function.mentions).add(target)
            if symbol and not is_branch:
                function.pointers.add(
                    frozenset([target]) if target in self.functions else self.methods(symbol)
                )
            if operation.startswith("push") and is_prologue:
                function.frame += 8
            elif room := re.match(r"(?:subq \$|andq \$-|addq \$-)(\w+), %rsp", f"{operation} {operands}"):
                function.frame += int(room[1], 0) if is_prologue else 0
                is_prologue = is_prologue and operation == "andq"

    def reachable(self, roots: set[str]) -> set[str]:
        found, waiting = set(roots), list(roots)
        while waiting:
            if function := self.functions.get(waiting.pop()):
                waiting += (function.calls | function.mentions) - found
                found |= function.calls | function.mentions
        return found

    def matching(self, pattern: str) -> set[str]:
        return {key for key, function in self.functions.items() if re.search(pattern, function.name)}


def pairs(parts: list[str]) -> list[tuple[str, str]]:
    return list(zip(parts[1::2], parts[2::2], strict=True))


def check_panics(module: Module) -> bool:
    """Whatever the kernel can call back counts as reachable from a packet or a message."""
    addressed = set(module.slots.values()).union(
        *(function.mentions for function in module.functions.values())
    )
    exposed = module.reachable(addressed - module.matching(LOADING))
    # Some compilers leave functions behind that nothing calls.
    used = exposed | module.reachable(module.matching(LOADING))
    calls = [
        (key in exposed, function.name, target)
        for key, function in module.functions.items()
        for target in sorted(function.calls | function.mentions)
        if key in used and PANIC_CODE.search(target) and not HARMLESS.search(target)
    ]
    for is_exposed, caller, target in calls:
        print(f"{'reachable from input' if is_exposed else 'only at loading'}: {caller} calls {target}")
    print(f"{len(calls)} calls to panic code in {len(module.functions)} functions")
    return not any(is_exposed for is_exposed, *_ in calls)


Chain = tuple[Function, ...]


def depth(chain: Chain) -> int:
    return sum(function.frame for function in chain)


def deepest(module: Module, entry: str, goals: tuple[str, ...] = (), batches: bool = True) -> Chain:
    """The chain of calls from an entry that takes the most stack, or the most on its way to a goal."""

    skipped = set() if batches else module.matching(BATCH)

    @functools.cache
    def search(key: str, pointers: frozenset[frozenset[str]]) -> Chain:
        """A call through a pointer can go to any that a caller has made, and does not do so again."""
        function = module.functions[key]
        pointers |= function.pointers
        chains = [search(callee, pointers) for callee in function.calls & module.functions.keys() - skipped]
        if function.calls_pointer:
            chains += [search(callee, pointers - {group}) for group in pointers for callee in group]
        below = max(chains, key=depth, default=())
        if goals and not below and function.calls.isdisjoint(goals):
            return ()
        return (function, *below)

    chain = max((search(key, frozenset()) for key in module.matching(entry)), key=depth)
    assert chain, f"no way from {entry} to {goals}"
    return chain


def check_stack(module: Module) -> bool:
    def most(*chains: Chain) -> Chain:
        return max(chains, key=depth)

    first = "|".join((PREROUTING, INGRESS, POLL))
    transmit, given_back = deepest(module, TRANSMIT), deepest(module, first, GIVE_BACK)
    paths = {
        "from an interface": deepest(module, first),
        "from routing": transmit,
        "given back by the fast path": given_back
        + deepest(module, f"{PREROUTING}|{TRANSMIT}", batches=False),
        "between subscribers": most(
            deepest(module, first, RECEIVE) + transmit,
            given_back + deepest(module, PREROUTING, RECEIVE, batches=False) + transmit,
        ),
        "command": deepest(module, COMMAND),
    }
    for name, chain in paths.items():
        print(f"{name}: at most {depth(chain)} bytes of stack, of {MAX_STACK} allowed")
        for function in chain * (depth(chain) > MAX_STACK):
            print(f"  {function.frame:5} {function.name[:150]}")
    return all(depth(chain) <= MAX_STACK for chain in paths.values())


def main() -> None:
    module = Module(*sys.argv[1:])
    sys.exit(not all([check_panics(module), check_stack(module)]))


if __name__ == "__main__":
    main()
