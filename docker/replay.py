"""Replays the Dockerfile in a chroot, for machines with no container engine. As root:

    debootstrap --variant=minbase trixie ROOT
    python docker/replay.py ROOT "mpirun -n 2 nondiv run experiment2 --tol 5e-2 --out two"

Runs every step, then the image's CMD, then each further argument, the last two as its USER.
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[1]


def instructions() -> list[tuple[str, str]]:
    text = (REPOSITORY / "docker/Dockerfile").read_text().replace("\\\n", " ")
    lines = [line.partition(" ") for line in text.splitlines() if line and line[0] != "#"]
    return [(word, rest.strip()) for word, _, rest in lines]


def main(root: Path, commands: list[str]) -> None:
    environment = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"}
    # A package mirror's settings, if the host has any.
    environment |= {
        name: os.environ[name] for name in ("PIP_INDEX_URL", "PIP_CERT") if name in os.environ
    }
    user, folder = "root", "/"

    def run(command: str) -> None:
        print(f"[{user}] {command}", flush=True)
        mounts = " && ".join(f'mount --rbind /{d} "$0/{d}"' for d in ("proc", "dev", "sys"))
        enter = f'{mounts} && exec chroot --userspec={user} "$0" sh -c "$1"'
        inside = [str(root), f"cd {folder} && {command}"]
        home = {"HOME": "/root" if user == "root" else f"/home/{user}"}
        subprocess.run(
            ["unshare", "--mount", "sh", "-c", enter, *inside], env=environment | home, check=True
        )

    for word, rest in instructions():
        if word == "RUN":
            run(rest)
        elif word == "ENV":
            environment |= dict([rest.split("=", 1)])
        elif word == "COPY":
            *sources, target = rest.split()
            destination = root / target.lstrip("/")
            destination.mkdir(parents=True, exist_ok=True)
            for source in (REPOSITORY / name for name in sources):
                if source.is_dir():
                    shutil.copytree(source, destination, dirs_exist_ok=True)
                else:
                    shutil.copy(source, destination)
        elif word == "USER":
            user = rest
        elif word == "WORKDIR":
            folder = rest
        elif word == "CMD":
            commands = [shlex.join(json.loads(rest)), *commands]
        elif word not in ("FROM", "VOLUME"):
            raise SystemExit(f"Cannot replay {word}.")
    for command in commands:
        run(command)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), sys.argv[2:])
