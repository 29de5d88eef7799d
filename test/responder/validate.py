"""Prints, for each line of stdin, "valid" or why it is not an OCSF 1.8 Detection Finding."""

import json
import sys

from jsonschema import Draft202012Validator
from ocsf_json_schema import OcsfJsonSchemaEmbedded, get_ocsf_schema

ocsf = OcsfJsonSchemaEmbedded(get_ocsf_schema(version="1.8.0"))
validator = Draft202012Validator(ocsf.get_class_schema(class_name="detection_finding", profiles=["incident"]))
for line in sys.stdin.buffer:
    faults = [f"{fault.json_path}: {fault.message}" for fault in validator.iter_errors(json.loads(line))]
    print(ascii(faults) if faults else "valid")
