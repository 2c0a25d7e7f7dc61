"""Settings, from environment variables that begin with ROBUSTAM_."""

import functools
import ipaddress
import os
import re
from pathlib import Path
from typing import Annotated

import psutil
from pydantic import ByteSize, Field, PositiveFloat, PositiveInt, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

_MIB, _GIB = 1 << 20, 1 << 30
#: Plain names only, since it goes into pages and headers.
ROOT_PATH_PATTERN = r"(/[A-Za-z0-9_~@-][A-Za-z0-9_~@.-]*)*/?"


def _usable_memory() -> int:
    """Four fifths of the machine's memory, or of the container's."""
    total = psutil.virtual_memory().total
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            total = min(total, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return int(total) * 4 // 5


def _default_workers() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8) + 1


def _default_data_dir() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "robustam"


class Limits(BaseSettings):
    """What one request may bring."""

    model_config = SettingsConfigDict(
        env_prefix="ROBUSTAM_", env_ignore_empty=True, hide_input_in_errors=True
    )

    max_body_bytes: ByteSize = ByteSize(4 * _GIB)
    max_json_bytes: ByteSize = ByteSize(256 * _MIB)
    max_decoded_bytes: ByteSize = Field(
        default_factory=lambda: ByteSize(min(8 * _GIB, _usable_memory() // 2))
    )
    max_expansion: PositiveInt = 500
    max_nesting: PositiveInt = 32
    max_parts: PositiveInt = 10_000
    max_job_bytes: ByteSize = Field(default_factory=lambda: ByteSize(_usable_memory()))


class Settings(Limits):
    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=1, le=65535)] = 8000
    root_path: str = ""
    data_dir: Path = Field(default_factory=_default_data_dir)
    redis_url: str | None = None
    s3_url: str | None = None
    s3_endpoint: str | None = None
    workers: PositiveInt = Field(default_factory=_default_workers)
    require_keys: bool = False

    max_queued_jobs: PositiveInt = 10_000
    max_requests_per_second: PositiveFloat = 2000
    min_free_bytes: ByteSize | None = None
    cache_bytes: ByteSize = ByteSize(20 * _GIB)
    decode_seconds: PositiveFloat = 20
    retention_seconds: PositiveFloat | None = None
    open_seconds: Annotated[float, Field(gt=0, le=1e8)] = 3600
    upload_seconds: Annotated[float, Field(gt=0, le=1e8)] = 86_400

    lease_seconds: PositiveFloat = 10
    max_attempts: PositiveInt = 3
    checkpoint_seconds: PositiveFloat = 5
    drain_seconds: Annotated[float, Field(ge=0)] = 5
    log_level: Annotated[str, Field(pattern="(?i)^(debug|info|warning|error)$")] = "info"

    @field_validator("root_path")
    @classmethod
    def _plain_root_path(cls, path: str) -> str:
        if not re.fullmatch(ROOT_PATH_PATTERN, path):
            raise ValueError("it must be a path such as /tools/robustam")
        return path

    @field_validator("redis_url")
    @classmethod
    def _usable_redis_url(cls, url: str | None) -> str | None:
        if url:
            from robustam.settings.redis_url import check_url  # a local solve needs no redis

            check_url(url)
        return url

    def as_environment(self) -> dict[str, str]:
        """For a child process, which then finds the same settings."""
        values = self.model_dump(exclude_none=True) | {"data_dir": self.data_dir.resolve()}
        return os.environ | {f"ROBUSTAM_{name.upper()}": str(v) for name, v in values.items()}


@functools.lru_cache(maxsize=64)
def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]").removeprefix("::ffff:")).is_loopback
    except ValueError:
        return host.lower() == "localhost"
