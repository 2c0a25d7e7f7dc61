"""Celery messages, which tell workers that a task waits. Each carries only the task's name.

They are written here, in Celery's protocol 2, so that a job and its messages reach Redis in one
atomic write.
"""

import base64
import json
import os

TASK_NAME = "robustam.run"
#: Each queue has a list for each of these priorities. The ledger's script knows them too.
URGENT, USUAL = 0, 3


def queue_name(lane: str) -> str:
    return f"robustam.{lane}"


def list_name(lane: str, priority: int) -> str:
    return queue_name(lane) + (f":{priority}" if priority else "")


def message(lane: str, job: str, part: int, priority: int) -> str:
    token = os.urandom(16).hex()
    body = base64.b64encode(json.dumps([[job, part], {}, None]).encode())
    headers = {"lang": "py", "task": TASK_NAME, "id": token, "root_id": token}
    return json.dumps(
        {
            "body": body.decode(),
            "content-encoding": "utf-8",
            "content-type": "application/json",
            "headers": headers,
            "properties": {
                "correlation_id": token,
                "delivery_tag": token,
                "delivery_info": {"exchange": "", "routing_key": queue_name(lane)},
                "priority": priority,
                "body_encoding": "base64",
            },
        }
    )
