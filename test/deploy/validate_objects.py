"""Reads [Kubernetes version, YAML text] pairs as JSON, and prints what the strict schema finds in each, or null."""

import functools
import json
import sys

import yaml
from kubernetes_validate import utils

# The library would list and parse its schemas, which are megabytes, again for every object.
utils.all_versions = functools.cache(utils.all_versions)
utils.schema_contents = functools.cache(utils.schema_contents)
parse = functools.cache(yaml.safe_load)


def fault_of(version, text):
    try:
        utils.validate(parse(text), version, strict=True)
    except utils.ValidationError as error:
        return f"{utils.kn(parse(text))} on {version}: {error.message}"
    return None


print(json.dumps([fault_of(version, text) for version, text in json.load(sys.stdin)]))
