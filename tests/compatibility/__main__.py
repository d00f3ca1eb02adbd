"""Writes the recording of the release that Python finds."""

import json
import sys
import tempfile
from pathlib import Path

from tests.compatibility import kinds, record

with tempfile.TemporaryDirectory() as scratch:
    parts = {"surface": record.surface(scratch, record.COMMANDS | kinds.COMMANDS)}
    parts |= {name: kinds.outputs(name, scratch) for name in kinds.NAMES}
rows = [
    f"{json.dumps(name)}: {{\n" + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in part.items())
    for name, part in parts.items()
]
Path(sys.argv[1]).write_text("{\n" + "\n},\n".join(rows) + "\n}\n}\n")
