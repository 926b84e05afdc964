# SPDX-License-Identifier: GPL-2.0 OR MIT
"""Debian's PostgreSQL, which wants TLS and a password from the network."""

import os
import pwd
import signal
from pathlib import Path

from .daemon import Logged, scratch
from .ktap import wait_for
from .namespace import run
from .peers import PEERS

PASSWORD = "a p@ss/word, with 'quotes'"


class Postgresql(Logged):
    def __init__(self, stack, namespace, address, settings=()):
        self.folder, self.address, nobody = scratch(stack), address, pwd.getpwnam("nobody")
        self.data, self.certificate, self.databases = self.folder / "data", self.folder / "server.crt", 0
        (self.folder / "peers").mkdir()
        (self.folder / "password").write_text(PASSWORD + "\n")
        key = (
            "-newkey",
            "ec",
            "-pkeyopt",
            "ec_paramgen_curve:P-256",
            "-nodes",
            "-keyout",
            self.folder / "key",
        )
        name = ("-subj", "/CN=history", "-addext", f"subjectAltName=IP:{address}")
        run("openssl", "req", "-x509", *key, *name, "-out", self.certificate)
        for path in (self.folder, self.folder / "key"):
            os.chown(path, nobody.pw_uid, nobody.pw_gid)
        self.programs = max(Path(f"{PEERS}/usr/lib/postgresql").glob("*/bin"))
        # The server refuses to run as root, and another user may not get through to PEERS. In a namespace
        # of its own, all its processes die with the first.
        mount = f'mount --bind "{PEERS}" "{self.folder}/peers" && exec "$@"'
        user = ("setpriv", "--reuid", nobody.pw_uid, "--regid", nobody.pw_gid, "--clear-groups")
        isolated = ("unshare", "--mount", "--pid", "--kill-child", "sh", "-c", mount, "-", *user)
        isolated += ("--pdeathsig", "keep")
        programs = self.folder / "peers" / self.programs.relative_to(PEERS)
        options = (
            "--no-sync",
            "--no-locale",
            "-E",
            "UTF8",
            "-U",
            "sdaftr",
            "--pwfile",
            self.folder / "password",
        )
        run(*isolated, programs / "initdb", *options, "--auth-host=scram-sha-256", self.data, cwd=self.folder)
        (self.data / "pg_hba.conf").write_text("local all all trust\nhostssl all all all scram-sha-256\n")
        settings = ("listen_addresses=*", "dynamic_shared_memory_type=mmap", "ssl=on", *settings)
        settings += (f"ssl_cert_file={self.certificate}", f"ssl_key_file={self.folder}/key")
        command = (*isolated, programs / "postgres", "-D", self.data, "-k", self.folder)
        command += tuple(word for setting in settings for word in ("-c", setting))
        super().__init__(stack, namespace, self.folder / "log", command, "ready to accept", cwd=self.folder)

    def sql(self, statements, database=None):
        """The rows, each as one line."""
        psql = (self.programs / "psql", "-h", self.folder, "-U", "sdaftr", "-XAtq", "-v", "ON_ERROR_STOP=1")
        return run(*psql, database or self.database, text=statements, timeout=3600).stdout.splitlines()

    def new_database(self):
        self.databases += 1
        self.database = f"history{self.databases}"
        self.sql(f"CREATE DATABASE {self.database}", "postgres")
        self.url = f"postgresql://sdaftr@[{self.address}]/{self.database}"

    def kill(self):
        self.stop(signal.SIGKILL)
        wait_for("the port", lambda: ":1538 00000000" not in self.namespace.read("tcp6"))
