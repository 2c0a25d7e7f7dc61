"""A broker with no service around it."""

import subprocess

import redis

from robustam.server.supervisor import broker_command
from tests.support import eventually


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
