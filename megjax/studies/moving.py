"""Keeping true what a study's runs say of each other, when the study moves."""

from pathlib import Path

import tomli_w

from megjax import files
from megjax.runs.folder import read_header


def mend_origins(folder: Path, old: Path, new: Path) -> None:
    """Let the runs in `folder` that started from a run under `old` name it under `new`."""
    for file in folder.glob("runs/*/*/[!.]*/run.json"):
        header = read_header(file.parent)
        origins = (header.get("finetuned", {}), "from"), (header["config"]["model"], "encoder_run")
        for table, key in origins:
            if table.get(key) and Path(table[key]).is_relative_to(old):
                table[key] = str(new / Path(table[key]).relative_to(old))
                files.write_json(file, header)
                files.write_text(file.with_name("config.toml"), tomli_w.dumps(header["config"]))
