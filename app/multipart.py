"""Writes the parts of a multipart body to files as it arrives."""

from pathlib import Path
from typing import IO

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header

from robustam.errors import ServiceError, TooLargeError, printable
from robustam.formats.base import Upload
from robustam.schema.responses import UPLOAD_MEDIA_TYPE

Parts = dict[str, list[Upload]]


class Multipart:
    def __init__(self, content_type: str, folder: Path, most_parts: int) -> None:
        self.folder, self.most = folder, most_parts
        self.found: Parts = {}
        #: The parts that hold the id of an upload.
        self.stand_ins: set[Path] = set()
        self.count, self.ended, self.is_stand_in = 0, False, False
        self.header = self.value = self.disposition = b""
        self.file: IO[bytes] | None = None
        boundary = parse_options_header(content_type)[1].get(b"boundary")
        if not boundary or len(boundary) > 200:
            raise _malformed("its Content-Type has no usable boundary")
        self.parser = MultipartParser(
            boundary,
            {
                "on_header_field": self._on_header_field,
                "on_header_value": self._on_header_value,
                "on_header_end": self._on_header_end,
                "on_headers_finished": self._begin_part,
                "on_part_data": self._on_data,
                "on_part_end": self.close,
                "on_end": self._on_end,
            },
        )

    def write(self, data: bytes) -> None:
        try:
            self.parser.write(data)
        except FormParserError as error:
            raise _malformed(str(error)[:200]) from None

    def close(self) -> None:
        if self.file:
            self.file.close()

    def parts(self) -> Parts:
        if not self.ended:
            raise _malformed("it ends before its closing boundary")
        return self.found

    def _on_header_field(self, data: bytes, start: int, end: int) -> None:
        self.header += data[start:end]

    def _on_header_value(self, data: bytes, start: int, end: int) -> None:
        self.value += data[start:end]

    def _on_header_end(self) -> None:
        if self.header.lower() == b"content-disposition":
            self.disposition = self.value
        elif self.header.lower() == b"content-type":
            self.is_stand_in = self.value.lower().startswith(UPLOAD_MEDIA_TYPE.encode())
        self.header = self.value = b""

    def _begin_part(self) -> None:
        self.count += 1
        if self.count > self.most:
            raise TooLargeError(
                "request", f"It has more than {self.most} parts.", "Send the frames as one zip."
            )
        options, self.disposition = parse_options_header(self.disposition)[1], b""
        name, filename = (
            printable(options.get(key, b"").decode(errors="replace"), 255)
            for key in (b"name", b"filename")
        )
        if not name:
            raise _malformed("a part has no name")
        path = self.folder / f"part-{self.count}"
        self.found.setdefault(name.removesuffix("[]"), []).append(Upload(path, filename or name))
        if self.is_stand_in:
            self.stand_ins.add(path)
        self.file, self.is_stand_in = path.open("wb"), False

    def _on_data(self, data: bytes, start: int, end: int) -> None:
        if self.file:
            self.file.write(memoryview(data)[start:end])

    def _on_end(self) -> None:
        self.ended = True


def _malformed(detail: str) -> ServiceError:
    return ServiceError(
        400, f"The multipart body is malformed: {detail}.", "Send it whole, as curl -F does."
    )
