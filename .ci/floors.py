"""Prints each floor in pyproject.toml as a pin, but for the packages named as arguments."""

import re
import sys
import tomllib
from pathlib import Path

settings = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))
extras = settings["project"]["optional-dependencies"].values()
for line in sum(extras, settings["build-system"]["requires"] + settings["project"]["dependencies"]):
    floor = re.match(r"(([\w-]+)(?:\[.*\])?)>=([\d.]+)", line)
    if floor and floor[2] not in sys.argv[1:]:
        print(f"{floor[1]}=={floor[3]}")
