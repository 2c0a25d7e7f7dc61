"""What the OpenAPI document says of bodies and headers that the routes read themselves."""

from typing import Any

import numpy as np
from fastapi import FastAPI
from pydantic.json_schema import models_json_schema

from robustam.schema.fields import ReadOptions
from robustam.schema.request import OPERATOR_ARRAY_FIELDS, TOP_ARRAY_FIELDS, RecoverRequest
from robustam.schema.responses import UPLOAD_MEDIA_TYPE, ProblemDocument
from solvers.operators.hadamard import HadamardOperator

_REFERENCE = "#/components/schemas/{model}"
_FILE = {"type": "string", "format": "binary"}
_PARTS = (
    f"A part of the type {UPLOAD_MEDIA_TYPE} holds the id of a finished upload from /uploads, "
    "and stands for its file. Several parts of one name are stacked as frames."
)
_MATRIX = [[1, 0], [0, 1], [1, 1], [1, -1], [2, 1], [1, 2], [3, -1], [1, -3], [2, 3], [3, 2]]
_HADAMARD = HadamardOperator((4, 4), modulations=5, seed=7)

EXAMPLES: dict[str, dict[str, Any]] = {
    "matrix": {
        "summary": "x = (3, -2), with one amplitude grossly wrong",
        "value": {
            "operator": {"type": "matrix", "matrix": _MATRIX},
            "amplitudes": [3, 2, 1, 5, 4, 1, 11, 9, 500, 5],
        },
    },
    "batch": {
        "summary": "Two signals, as intensities, with one value not measured",
        "value": {
            "operator": {"type": "matrix", "matrix": _MATRIX},
            "intensities": [
                [9, 4, 1, 25, 16, 1, 121, 81, None, 25],
                [1, 16, 25, 9, 36, 81, 1, 121, 196, 121],
            ],
            "batch_axis": 0,
            "options": {"inner_solver": "lp"},
        },
    },
    "hadamard": {
        "summary": "A 4 x 4 image of the squares 1 to 256, under five seeded sign patterns",
        "value": {
            "operator": {"type": "hadamard", "shape": [4, 4], "modulations": 5, "seed": 7},
            "amplitudes": np.abs(_HADAMARD.forward(np.arange(1.0, 17)[None] ** 2))
            .reshape(5, 16)
            .tolist(),
        },
    },
}

PREFER = "wait=N: answer when the job ends, or after N seconds."
LONGEST_KEY = 255
_KEY_SCHEMA = {"type": "string", "minLength": 1, "maxLength": LONGEST_KEY}
_KEY = {
    "name": "idempotency-key",
    "in": "header",
    "required": False,
    "schema": {"anyOf": [_KEY_SCHEMA, {"type": "null"}], "title": "Idempotency-Key"},
}
KEY_HEADER = {"parameters": [_KEY]}
RECOVER_HEADERS = {
    "parameters": [
        {
            "name": "prefer",
            "in": "header",
            "required": False,
            "schema": {"type": "string", "description": PREFER, "default": "", "title": "Prefer"},
            "description": PREFER,
        },
        _KEY,
    ]
}

RECOVER_BODY = {
    "requestBody": {
        "description": _PARTS,
        "required": True,
        "content": {
            "application/json": {
                "schema": {"$ref": _REFERENCE.format(model="RecoverRequest")},
                "examples": EXAMPLES,
            },
            "multipart/form-data": {
                "schema": {
                    "type": "object",
                    "properties": {
                        "request": {"type": "string", "description": "The JSON.", "default": "{}"}
                    }
                    | dict.fromkeys([*OPERATOR_ARRAY_FIELDS, *TOP_ARRAY_FIELDS], _FILE),
                    "additionalProperties": _FILE,
                }
            },
        },
    }
}

FRAMES_BODY = KEY_HEADER | {
    "requestBody": {
        "description": _PARTS,
        "required": True,
        "content": {
            "multipart/form-data": {
                "schema": {
                    "type": "object",
                    "required": ["intensities"],
                    "properties": {
                        "intensities": _FILE,
                        "positions": _FILE,
                        "request": {
                            "type": "string",
                            "description": "JSON with these two fields, as in /recover.",
                            "default": "{}",
                        },
                    },
                }
            }
        },
    }
}
CHUNK_BODY = {
    "requestBody": {"required": True, "content": {"application/octet-stream": {"schema": _FILE}}}
}

_READING_FIELDS = {
    name: {"type": "string", "default": "", "description": field.description}
    for name, field in ReadOptions.model_fields.items()
}
ARRAY_BODY = {
    "requestBody": {
        "description": _PARTS,
        "required": True,
        "content": {
            "multipart/form-data": {
                "schema": {
                    "type": "object",
                    "required": ["file"],
                    "properties": {"file": _FILE} | _READING_FIELDS,
                }
            },
            "application/octet-stream": {"schema": _FILE},
        },
    }
}


PREVIEW_HEADERS = {
    name: {"description": meaning, "schema": {"type": kind}}
    for name, kind, meaning in (
        ("ETag", "string", "Send it back as If-None-Match."),
        ("Robustam-Step", "integer", "It has every n-th entry along each axis."),
        ("Robustam-Iteration", "integer", "While the job is being solved."),
        ("Robustam-Frames", "integer", "While a scan is open: how many it was made from."),
    )
}


def install(app: FastAPI) -> None:
    generate = app.openapi

    def complete() -> dict[str, Any]:
        document = generate()
        models = models_json_schema(
            [(RecoverRequest, "validation"), (ProblemDocument, "serialization")],
            ref_template=_REFERENCE,
        )
        components = document["components"]
        components["schemas"] |= models[1]["$defs"]
        components["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
        document["security"] = [{}, {"key": []}]
        return document

    app.openapi = complete  # type: ignore[method-assign]
