"""The process that `robustam watch` becomes."""

import signal
import sys

from robustam import cli
from worker.inbox.files import Inbox
from worker.inbox.live import LiveInbox


def main() -> int:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    options = cli.parser().parse_args()
    options.run = lambda options: (LiveInbox if options.live else Inbox)(options).run()
    return cli.run(options)


if __name__ == "__main__":
    sys.exit(main())
