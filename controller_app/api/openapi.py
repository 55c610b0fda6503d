"""Generates the OpenAPI document from the Flask routes and their pydantic models.

Every route is listed, with the first paragraph of its view's docstring as the summary. `describe`
adds its models and query parameters.
"""

import inspect
import re
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any, NamedTuple

from flask import Flask
from pydantic.json_schema import models_json_schema

_SCHEMA_REFERENCE = "#/components/schemas/{model}"
_MODEL_MODULES = "config.state_schema", "api.bodies", "api.schemas"
_UNDOCUMENTED_ENDPOINTS = "get_page", "static"


class QueryParameter(NamedTuple):
    """A query parameter's JSON type and meaning."""

    type: str
    description: str


SWITCH = QueryParameter(
    "string", "A switch's `label`, or its datapath id in decimal, in 0x hex, or as 16 hex digits."
)


def describe[F: Callable[..., Any]](
    response: str | None = None, body: str | None = None, **query: QueryParameter
) -> Callable[[F], F]:
    """Attach the names of a view's `response` and `body` models, and its `query` parameters.

    Models go by name, so that `api.schemas` is imported only when the document is requested.
    """

    def attach_description(view: F) -> F:
        vars(view)["openapi"] = response, body, query
        return view

    return attach_description


def build_document(app: Flask) -> dict[str, Any]:
    """Return the OpenAPI document for the routes of `app`."""
    paths: dict[str, dict[str, Any]] = {}
    model_names = {"Error"}
    for rule in app.url_map.iter_rules():
        if rule.endpoint not in _UNDOCUMENTED_ENDPOINTS:
            view = app.view_functions[rule.endpoint]
            response, body, query = getattr(view, "openapi", (None, None, {}))
            model_names.update(filter(None, [response, body]))
            parameters = _describe_parameters("path", dict.fromkeys(sorted(rule.arguments), SWITCH))
            operation = {
                "summary": " ".join((inspect.getdoc(view) or "").split("\n\n")[0].split()),
                "parameters": parameters + _describe_parameters("query", query),
                "responses": {
                    "200": {"description": "Success.", **_describe_content(response)},
                    "default": {"description": "Nothing changed.", **_describe_content("Error")},
                },
            }
            request = {"requestBody": {"required": True, **_describe_content(body)}}
            paths.setdefault(re.sub("<(.*?)>", r"{\1}", rule.rule), {}).update(
                (method.lower(), operation | (request if body and method != "DELETE" else {}))
                for method in sorted((rule.methods or set()) - {"HEAD", "OPTIONS"})
            )
    modules = [import_module(f"controller_app.{name}") for name in _MODEL_MODULES]
    models = {name: model for module in modules for name, model in vars(module).items()}
    _, schemas = models_json_schema(
        [(models[name], "validation") for name in sorted(model_names)],
        ref_template=_SCHEMA_REFERENCE,
    )
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "splitcore controller",
            "version": "1",
            "description": "Rates are in Mb/s. Shares, gaps and utilisations are fractions.",
        },
        "security": [{}, {"token": []}],
        "paths": paths,
        "components": {
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            "schemas": schemas["$defs"],
        },
    }


def _describe_parameters(location: str, parameters: Mapping[str, QueryParameter]) -> list[Any]:
    return [
        {
            "name": name,
            "in": location,
            "required": location == "path",
            "description": parameter.description,
            "schema": {"type": parameter.type},
        }
        for name, parameter in parameters.items()
    ]


def _describe_content(model: str | None) -> dict[str, Any]:
    schema = {"$ref": _SCHEMA_REFERENCE.format(model=model)}
    return {"content": {"application/json": {"schema": schema}}} if model else {}
