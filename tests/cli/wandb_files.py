"""Read back what the wandb client wrote offline: protobuf records in LevelDB's log format."""

import json
import struct
from types import SimpleNamespace

from wandb.proto.wandb_internal_pb2 import Record

BLOCK, HEADER = 32768, 7


def records(path):
    data, position, pending = path.read_bytes(), HEADER, b""
    while position + HEADER <= len(data):
        if BLOCK - position % BLOCK < HEADER:
            position += BLOCK - position % BLOCK
            continue
        _, length, kind = struct.unpack_from("<IHB", data, position)
        pending += data[position + HEADER : position + HEADER + length]
        position += HEADER + length
        if kind in (1, 4):  # a whole record, or the last part of one
            yield Record.FromString(pending)
            pending = b""


def _items(items):
    return {item.key or "/".join(item.nested_key): json.loads(item.value_json) for item in items}


def offline_runs(folder):
    runs = []
    for path in sorted(folder.glob("wandb/offline-run-*/*.wandb")):
        kinds = {}
        for record in records(path):
            kind = record.WhichOneof("record_type")
            kinds.setdefault(kind, []).append(getattr(record, kind))
        start = kinds["run"][0]
        runs.append(
            SimpleNamespace(
                id=start.run_id,
                name=start.display_name,
                group=start.run_group,
                tags=list(start.tags),
                notes=start.notes,
                config=_items(start.config.update),
                history=[_items(entry.item) for entry in kinds.get("history", [])],
                summary=_items(item for entry in kinds.get("summary", []) for item in entry.update),
                axes={metric.name: metric.step_metric for metric in kinds.get("metric", [])},
                artifacts=[artifact.type for artifact in kinds.get("artifact", [])],
                exit_codes=[entry.exit_code for entry in kinds.get("exit", [])],
                media=[file.suffix for file in path.parent.glob("files/media/**/*.*")],
            )
        )
    return runs
