"""Exits with 0 if a worker slot on this host is connected to the broker."""

import sys

from robustam.settings import Settings
from robustam.store.ledger import Ledger

if __name__ == "__main__":
    sys.exit(not Ledger(Settings()).worker_count(on_this_host=True))
