"""A broker with no service around it."""

import shutil
import subprocess

import redis

from robustam.server.supervisor import broker_command
from robustam.server.temporary import free_port
from tests.support import eventually, require


class Broker:
    """The embedded broker alone, so that nothing settles or collects unasked."""

    def __init__(self, folder):
        self.folder = folder
        self.command, self.url = broker_command(folder, folder / "s"), f"unix://{folder}/s"

    def start(self):
        self.process = subprocess.Popen(self.command, stdout=subprocess.DEVNULL)
        eventually(self._answers)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def _answers(self):
        try:
            with redis.Redis.from_url(self.url) as client:
                return client.dbsize() >= 0
        except redis.ConnectionError:
            return False


class Redis(Broker):
    """The system's redis-server on a port of loopback, with these further options."""

    def __init__(self, folder, *options):
        require(shutil.which("redis-server"), "redis-server is not installed")
        super().__init__(folder)  # `url` is then the administrator's socket
        self.port = free_port()
        self.command = ["redis-server", "--bind", "127.0.0.1", "--port", str(self.port)]
        self.command += ["--dir", folder, "--unixsocket", folder / "s", "--appendonly", "yes"]
        self.command += options

    def __enter__(self):
        self.start()
        self.admin = redis.Redis.from_url(self.url, decode_responses=True)
        return self

    def __exit__(self, *_):
        self.admin.close()
        self.kill()
