"""Durable files in an S3 bucket, with a local cache of those that never change."""

import os
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import boto3
from boto3.exceptions import Boto3Error
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from robustam.store.files import FolderFiles

_IN_USE_SECONDS = 600
_KEPT_SECONDS = 86_400
#: An object that shows whether we may read at all, and one that names the others in its folder.
_PROBE, _INDEX = "probe", "index"


class AccessDeniedError(ConnectionError):
    pass


class S3Files(FolderFiles):
    is_remote = True

    def __init__(self, url: str, endpoint: str | None, cache: Path, cache_bytes: int) -> None:
        super().__init__(cache)
        self.bucket, _, prefix = url.removeprefix("s3://").partition("/")
        self.prefix = prefix.strip("/") + "/" if prefix.strip("/") else ""
        self.endpoint, self.cache_bytes = endpoint, cache_bytes
        self._clients: dict[int, Any] = {}

    def put(self, key: str, source: Path) -> None:
        if key.startswith(
            "derived/"
        ):  # these are deleted by folder, which we may be unable to list
            folder = key.rpartition("/")[0]
            self.write(
                f"{folder}/{_INDEX}", "\n".join(sorted({key, *self._indexed(folder)})).encode()
            )
        with self._client() as client:
            client.upload_file(str(source), self.bucket, self.prefix + key)
        self._keep(key, source)

    def write_all(self, contents: Mapping[str, bytes]) -> None:
        with self._client() as client:
            for key, data in contents.items():
                client.put_object(Bucket=self.bucket, Key=self.prefix + key, Body=data)

    def read(self, key: str) -> bytes:
        with self._reader() as client:
            return bytes(
                client.get_object(Bucket=self.bucket, Key=self.prefix + key)["Body"].read()
            )

    def path(self, key: str) -> Path:
        path = self.root / key
        with suppress(FileNotFoundError):
            os.utime(path)
            return path
        self.root.mkdir(parents=True, exist_ok=True)
        partial = self.root / uuid.uuid4().hex
        with self._reader() as client:
            client.download_file(self.bucket, self.prefix + key, str(partial))
        self._keep(key, partial)
        return path

    def exists(self, key: str) -> bool:
        with suppress(FileNotFoundError), self._reader() as client:
            client.head_object(Bucket=self.bucket, Key=self.prefix + key)
            return True
        return False

    def keys(self, folder: str) -> list[str]:
        try:
            return self._listed(folder)
        except AccessDeniedError as error:
            raise AccessDeniedError(
                f"Listing {folder}/ needs the permission s3:ListBucket on {self.bucket}. "
                f"Grant it, or use credentials that have it. {error}"
            ) from None

    def _indexed(self, folder: str) -> list[str]:
        with suppress(FileNotFoundError):
            return [*self.read(index := f"{folder}/{_INDEX}").decode().split("\n"), index]
        return []

    def _listed(self, folder: str) -> list[str]:
        with self._client() as client:
            pages = client.get_paginator("list_objects_v2").paginate(
                Bucket=self.bucket, Prefix=f"{self.prefix}{folder}/"
            )
            return [
                item["Key"].removeprefix(self.prefix)
                for page in pages
                for item in page.get("Contents", [])
            ]

    def delete(self, key: str) -> None:
        with self._client() as client:
            client.delete_object(Bucket=self.bucket, Key=self.prefix + key)
        super().delete(key)

    def delete_folder(self, folder: str) -> None:
        try:
            keys = self._listed(folder)
        except AccessDeniedError:
            keys = self._indexed(folder)
        for key in sorted(keys, key=lambda key: key.endswith(_INDEX)):
            self.delete(key)

    def tidy(self) -> None:
        """Drop the least recently used copies beyond the size of the cache."""
        found = []
        for path in self.root.rglob("*"):
            with suppress(FileNotFoundError):
                if path.is_file():
                    found.append((path.stat().st_mtime, path.stat().st_size, path))
        total = 0
        for used, size, path in sorted(found, reverse=True):
            total, idle = total + size, time.time() - used
            if idle > (_IN_USE_SECONDS if total > self.cache_bytes else _KEPT_SECONDS):
                path.unlink(missing_ok=True)

    def _keep(self, key: str, source: Path) -> None:
        super().put(key, source)  # synced, so that a crash cannot leave a short copy in the cache

    @contextmanager
    def _reader(self) -> Iterator[Any]:
        """To those who may not list a bucket, S3 answers 403 for a missing key. So if we can read
        another key, that is what it means."""
        try:
            with self._client() as client:
                yield client
        except AccessDeniedError as error:
            try:
                self._read_probe()
            except (AccessDeniedError, FileNotFoundError):
                self.write(_PROBE, b"")
                self._read_probe()
            raise FileNotFoundError(str(error)) from None

    def _read_probe(self) -> None:
        with self._client() as client:
            client.head_object(Bucket=self.bucket, Key=self.prefix + _PROBE)

    def _config(self) -> Config:
        options: dict[str, Any] = {}
        if self.endpoint or {"AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"} & os.environ.keys():
            # Some other stores than AWS reject the checksum headers that boto3 sends by default.
            for name in ("request_checksum_calculation", "response_checksum_validation"):
                if f"AWS_{name.upper()}" not in os.environ:
                    options[name] = "when_required"
        retries = {"total_max_attempts": 2}
        return Config(connect_timeout=2, read_timeout=30, retries=retries, **options)

    @contextmanager
    def _client(self) -> Iterator[Any]:
        """One for each process, with its faults as those of a file system."""
        try:
            if os.getpid() not in self._clients:
                session = boto3.Session()
                self._clients[os.getpid()] = session.client(
                    "s3", endpoint_url=self.endpoint, config=self._config()
                )
            yield self._clients[os.getpid()]
        except (ClientError, BotoCoreError, Boto3Error) as error:
            code = error.response["Error"].get("Code") if isinstance(error, ClientError) else None
            if code in ("404", "NoSuchKey"):
                raise FileNotFoundError(str(error)) from None
            if code in ("403", "AccessDenied"):
                raise AccessDeniedError(f"S3: {error}") from error
            raise ConnectionError(f"S3: {error}") from error
