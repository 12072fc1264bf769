"""A private PostgreSQL on loopback, from the Debian package's programs."""

import contextlib
import itertools
import os
import pwd
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import psutil
import psycopg

from tests.support.brokers import free_port, require
from tests.support.waiting import until


def _programs():
    installed = Path("/usr/lib/postgresql").glob("*/bin/initdb")
    newest = max(installed, key=lambda path: float(path.parts[-3]), default=None)
    return (newest or Path(require("initdb"))).parent


class Postgres:
    """Keeps its port and its data across restarts. It will not run as root, so nobody runs it."""

    def __init__(self):
        self._programs = _programs()
        self._names = (f"test{number}" for number in itertools.count())
        self._process = None
        self.port = free_port()

    def url(self, name="postgres"):
        return f"postgresql://edgemarket@127.0.0.1:{self.port}/{name}"

    def connect(self, url=None):
        return psycopg.connect(url or self.url(), autocommit=True)

    def new_database(self, options=""):
        """The URL of an empty one."""
        name = next(self._names)
        with self.connect() as connection:
            connection.execute(f"CREATE DATABASE {name} {options}")
        return self.url(name)

    def start(self):
        settings = {"listen_addresses": "127.0.0.1", "port": self.port, "fsync": "off"}
        settings |= {"unix_socket_directories": "", "shared_buffers": "16MB"}
        flags = [f"--{name}={value}" for name, value in settings.items()]
        self._process = self._run("postgres", *flags)

        def accepts():
            assert self._process.poll() is None, self._log.read_text()
            with self.connect():
                return True

        until(accepts, ignoring=psycopg.OperationalError)

    def stop(self):
        """End it as a crash would. The next start recovers from its log."""
        if self._process:
            self._process.send_signal(signal.SIGQUIT)
            self._process.wait(60)
            self._process = None

    @contextlib.contextmanager
    def paused(self):
        """Its connections stay open, and nothing answers on them."""
        parent = psutil.Process(self._process.pid)
        parent.suspend()
        processes = [*parent.children(), parent]
        try:
            _signal(processes, signal.SIGSTOP)
            yield
        finally:
            _signal(processes, signal.SIGCONT)

    def _run(self, program, *arguments):
        command = [self._programs / program, "-D", self._folder / "data", *arguments]
        with self._log.open("ab") as log:
            return subprocess.Popen(command, stdout=log, stderr=log, cwd="/", **self._account)

    def __enter__(self):
        self._folder = Path(tempfile.mkdtemp(prefix="postgres-"))  # pytest's is closed to others.
        self._log, self._account = self._folder / "log", {}
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            self._account = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
            os.chown(self._folder, nobody.pw_uid, nobody.pw_gid)
        flags = ("--username=edgemarket", "--auth=trust", "--encoding=UTF8", "--no-locale")
        assert self._run("initdb", *flags, "--no-sync").wait() == 0, self._log.read_text()
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self._folder)


def _signal(processes, number):
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.send_signal(number)
