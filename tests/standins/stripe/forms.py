"""Reads Stripe's form encoding, and holds it to the SDK's own parameter types."""

import importlib
import re
import types
from decimal import Decimal
from functools import cache
from typing import Literal, Union, get_args, get_origin
from urllib.parse import parse_qsl

import stripe
from stripe import _request_options
from typing_extensions import NotRequired, get_type_hints, is_typeddict  # noqa: UP035

_NAMES = {**vars(_request_options), "StripeContext": stripe.StripeContext}
_NUMBER = re.compile(r"-?\d+(\.\d{1,12})?")


class Refusal(Exception):
    def __init__(self, message, param=None, *, code=None, status=400, type="invalid_request_error"):
        self.status = status
        self.error = {"type": type, "message": message, "param": param, "code": code}


def require(condition, message, param=None, **more):
    if not condition:
        raise Refusal(message, param, **more)


def read(text, type_name):
    """`type_name` is a name under stripe.params, such as billing.MeterCreateParams."""
    form = {}
    for key, value in parse_qsl(text, keep_blank_values=True):
        *path, last = re.findall(r"[^\[\]]+", key)
        branch = form
        for name in path:
            branch = branch.setdefault(name, {})
        branch[last] = value
    module, _, name = f"stripe.params.{type_name}".rpartition(".")
    return _typed(form, getattr(importlib.import_module(module), name), "")


@cache
def _fields(typed_dict):
    hints = get_type_hints(typed_dict, localns=_NAMES, include_extras=True)
    return {name: hint for name, hint in hints.items() if name not in stripe.RequestOptions.__annotations__}


def _typed(value, hint, path):
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is NotRequired:
        return _typed(value, arguments[0], path)
    if origin in (Union, types.UnionType):
        return _one_of(value, arguments, path)
    if isinstance(value, dict):
        at = (lambda key: f"{path}[{key}]") if path else str
        if is_typeddict(hint):
            fields = _fields(hint)
            for name in value:
                require(name in fields, f"Received unknown parameter: {at(name)}", at(name))
            for name, field in fields.items():
                given = name in value or get_origin(field) is NotRequired
                require(given, f"Missing required param: {at(name)}", at(name))
            return {name: _typed(each, fields[name], at(name)) for name, each in value.items()}
        if origin is list and list(value) == [str(index) for index in range(len(value))]:
            return [_typed(each, arguments[0], at(key)) for key, each in value.items()]
        if origin is dict:
            return {key: _typed(each, arguments[1], at(key)) for key, each in value.items()}
    elif hint is str or (origin is Literal and value in arguments):
        return value
    elif hint is bool and value in ("true", "false"):
        return value == "true"
    elif hint is int and re.fullmatch(r"-?\d+", value):
        return int(value)
    elif hint in (Decimal, float) and _NUMBER.fullmatch(value):
        return Decimal(value)
    raise Refusal(f"Invalid {path}: {value!r}", path)


def _one_of(value, hints, path):
    # The SDK lets any string stand for an enum's future members. Today's Stripe would refuse it.
    enum = any(get_origin(hint) is Literal and get_args(hint) != ("",) for hint in hints)
    refusals = []
    for hint in hints:
        if not (enum and hint is str):
            try:
                return _typed(value, hint, path)
            except Refusal as refusal:
                refusals.append(refusal)
    raise max(refusals, key=lambda refusal: len(refusal.error["param"]))


def merged_metadata(held, params):
    metadata = {key: value for key, value in {**held, **params.get("metadata", {})}.items() if value}
    fits = len(metadata) <= 50 and all(len(key) <= 40 and len(text) <= 500 for key, text in metadata.items())
    require(fits, "Metadata takes 50 keys of 40 characters, with values of 500", "metadata")
    return metadata
