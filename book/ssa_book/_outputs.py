"""Put a build's results into `_build`, and lose no file there that a build did not make."""

import hashlib
import json
import shutil
import time
from pathlib import Path


def install(fresh: Path, output: Path, name: str) -> None:
    """Move the file or folder `fresh` to ``output / name``.

    A ledger holds the hash of each file that was put there. Any other file stays, or moves to a
    folder `kept-...` if its place is needed. Our own files that are out of date are removed.
    """
    ledger, kept = output / ".made.json", output / time.strftime("kept-%Y%m%d-%H%M%S")
    try:
        made = json.loads(ledger.read_bytes())
    except (OSError, ValueError):
        made = {}
    new = {(name / path.relative_to(fresh)).as_posix(): path for path in _files(fresh)}
    for old in _files(output / name):
        key, content = old.relative_to(output).as_posix(), _hash(old)
        if made.get(key) == content:
            if key not in new:
                old.unlink()
        elif key in new and content != _hash(new[key]):
            if not (kept / name).exists():
                print(f"files that this command has no record of making go to {kept / name}")
            (kept / key).parent.mkdir(parents=True, exist_ok=True)
            shutil.move(old, kept / key)
    for key, path in new.items():
        made[key] = _hash(path)
        (output / key).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(path, output / key)
    ledger.write_text(json.dumps(made))


def _files(root: Path) -> list[Path]:
    return [path for path in (root, *root.rglob("*")) if path.is_file()]


def _hash(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
